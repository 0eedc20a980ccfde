"""How far the members of a group differ beyond their own errors: a peptide's ions, or a protein's peptides.

A member's log ratio is its group's plus a deviation with heavy tails. That is a mixture of normals, whose
deviations are `SCALES` times the spread. Now and then a member is an outlier, and says nothing at all.
The constants here were set by hand on simulated runs.
"""

import numpy as np
from scipy import special

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table

SCALES, SCALE_WEIGHTS = np.array([1, 2.5, 6]), np.array([0.8, 0.16, 0.04])
OUTLIER_CHANCE = 0.02
BETWEEN_IONS, BETWEEN_PEPTIDES = 0.02, 0.1  # log2: the spreads that are expected before any pair is seen
MEASURED_COLUMNS = ("status", "ratio", "ratio_low", "ratio_high", "log2_ratio_se")

_TRIALS = np.geomspace(0.005, 3, 40)
_PRIOR_SD = 0.7  # of the spread's natural logarithm
_OUTLIER_SD = 3.0  # log2
_MOST_PAIRS = 2000


def measured(table: Table) -> Column:
    """The log2 ratio and its variance [row, 2], where a row can be compared with another; else NaN."""
    usable = np.isin(table["status"], [Status.OK, Status.IMPRECISE]) & (
        table["ratio_high"] > table["ratio_low"]
    )
    values = np.column_stack([np.log2(table["ratio"]), table["log2_ratio_se"] ** 2])
    return np.where(usable[:, None], values, np.nan)


def learn_spreads(sample: Column, group: Column, values: Column, expected: float) -> Column:
    """For each sample number. `values` are those of `measured`."""
    known = np.flatnonzero(np.isfinite(values).all(axis=1))
    # Each member is paired with the next in precision, so that the order of the rows does not matter.
    order = known[np.lexsort((values[known, 0], values[known, 1], group[known]))]
    paired = np.diff(group[order]) == 0
    first, second = order[:-1][paired], order[1:][paired]
    difference, variance = values[first, 0] - values[second, 0], values[first, 1] + values[second, 1]
    owns = (sample[first] == number for number in range(sample.max(initial=-1) + 1))
    return np.array([_from_pairs(difference[own], variance[own], expected) for own in owns])


def _from_pairs(difference: Column, variance: Column, expected: float) -> float:
    """The posterior's geometric mean."""
    some = np.argsort(np.abs(difference), kind="stable")
    step = len(some) // _MOST_PAIRS + 1
    difference, variance = (values[some[step // 2 :: step], None, None] for values in (difference, variance))

    def normal(variance: Column | float) -> Column:
        return np.asarray(np.exp(-(difference**2) / variance / 2) / np.sqrt(variance))

    of_both = np.add.outer(SCALES**2, SCALES**2).ravel() * _TRIALS[:, None] ** 2
    inliers = (normal(variance + of_both) * np.outer(SCALE_WEIGHTS, SCALE_WEIGHTS).ravel()).sum(axis=2)
    density = (1 - 2 * OUTLIER_CHANCE) * inliers + 2 * OUTLIER_CHANCE * normal(_OUTLIER_SD**2)[..., 0]
    score = np.log(density).sum(axis=0) - (np.log(_TRIALS / expected) / _PRIOR_SD) ** 2 / 2
    return float(np.exp((special.softmax(score) * np.log(_TRIALS)).sum()))
