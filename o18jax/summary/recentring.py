"""A second step of normalisation, which makes the typical protein unchanged between the compared conditions.

Centring each sample is not enough where subjects, batches or a pool spread its proteins widely. The changed
proteins then hide in that spread and drag the sample's median along, so that all others seem to move the
opposite way. The fitted changes are free of that spread, and among them the changed proteins stand apart.
"""

from collections.abc import Collection, Sequence

import numpy as np

from o18jax.data.sheet import Samples, by_ratio, common_reference
from o18jax.data.tables import Column
from o18jax.summary.comparisons import Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.proteins import without_outliers

_FEWEST, _MOST = 20, 2000  # proteins, from which an offset is learnt
_LEAST_DEVIATIONS = 2.0  # an offset within so many of its standard errors is taken for chance
_MEDIAN_ERROR = 1.25  # the standard error of a median, over that of a mean


def condition_offsets(
    observed: Observed, samples: Samples, contrasts: Sequence[Contrast], contaminants: Collection[str]
) -> dict[str, float]:
    """The log2 change of the typical protein in each compared condition, against the first of them.

    Conditions whose typical protein has not clearly changed are left out.
    """
    named = dict.fromkeys(name for contrast in contrasts for group in contrast.groups for name in group)
    reference = common_reference(samples.values())
    first, *others = sorted(
        named, key=lambda name: name == reference
    )  # changes against a pool are widely spread
    rows = np.arange(0, len(observed.names), len(observed.names) // _MOST + 1)
    if len(rows) < _FEWEST:
        return {}
    some, offsets = Observed(observed.names[rows], observed.values.take(rows)), {}
    for condition in others:
        tests = compare(some, samples, Contrast.between(condition, first), contaminants)
        offsets[condition] = _clear_median(
            tests["log2_ratio"][(tests["reason"] == "") & (tests["bound"] == "")]
        )
    return {condition: offset for condition, offset in offsets.items() if offset}


def less_offsets(observed: Observed, samples: Samples, offsets: dict[str, float]) -> Observed:
    """The log2 ratios, with each channel's condition moved back by its offset."""
    held = by_ratio([own.conditions for own in samples.values()])
    shifts = np.array([offsets.get(other, 0) - offsets.get(light, 0) for light, other in held])
    log2_ratio = np.where(np.isfinite(observed.values.variance), observed.values.log2_ratio - shifts, 0.0)
    return observed._replace(values=observed.values._replace(log2_ratio=log2_ratio))


def _clear_median(changes: Column) -> float:
    if len(changes) < _FEWEST:
        return 0.0
    typical = without_outliers(changes)
    median, error = float(np.median(typical)), _MEDIAN_ERROR * typical.std() / np.sqrt(len(typical))
    return median if abs(median) > _LEAST_DEVIATIONS * error else 0.0
