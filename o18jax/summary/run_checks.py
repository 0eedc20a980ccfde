"""Finds the runs of a cohort that should be repeated, or whose rows in the sheet should be checked."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from itertools import combinations
from typing import NamedTuple, Self

import numpy as np
from scipy import stats

from o18jax.data.sheet import Samples
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table
from o18jax.summary.comparisons import Observed

# These limits were set by judgement, wide enough that the usual differences between runs pass.
_POOR_INCORPORATION, _SHARE_OF_USUAL_INCORPORATION = 0.6, 0.8
_SHARE_OF_USUAL_IONS, _SHARE_OF_USUAL_SIGNAL = 0.5, 0.2
_LEAST_CORRELATION, _CHANCE, _FEWEST_PROTEINS = -0.3, 0.001, 8
_WITH_LABEL = (Status.OK, Status.LOW_INCORPORATION, Status.HEAVY_ONLY)


class RunFigures(NamedTuple):
    ions: int
    ok: int
    labelled: int  # the ions that show any label
    light_only: int
    median_ratio: float  # of the `ok` ions, like the incorporation
    incorporation: float
    labelling: float  # the median incorporation of all the ions that show a label
    signal: float  # the median intensity of the ions that were found
    is_excluded: bool  # whether all its ions are

    @classmethod
    def of(cls, ions: Table) -> Self:
        status, intensity = ions["status"], ions["light"] + ions["heavy"]
        ok, labelled = status == Status.OK, np.isin(status, _WITH_LABEL)
        # A share of 0 or 1 may be precise, but has no ratio.
        ratio = np.where(
            np.isnan(ions["ratio"]), np.where(ions["heavy"] > ions["light"], np.inf, 0), ions["ratio"]
        )
        return cls(
            ions=len(status),
            ok=int(ok.sum()),
            labelled=int(labelled.sum()),
            light_only=int((status == Status.LIGHT_ONLY).sum()),
            median_ratio=_median(ratio[ok]),
            incorporation=_median(ions["incorporation"][ok]),
            labelling=_median(ions["incorporation"][labelled]),
            signal=_median(intensity[status != Status.EXCLUDED]),
            is_excluded=bool(len(status) and (status == Status.EXCLUDED).all()),
        )


def poor_runs(
    runs: Mapping[str, RunFigures], fractions: Mapping[str, str], exchanging: bool
) -> Iterator[tuple[str, str]]:
    """Each run with poor labelling or little signal, and what is wrong.

    Signal is judged within a fraction.
    """
    runs = {name: own for name, own in runs.items() if not own.is_excluded}
    for name, own in runs.items():
        others = [figures for other, figures in runs.items() if other != name]
        peers = [
            figures
            for other, figures in runs.items()
            if other != name and fractions[other] == fractions[name]
        ]
        usual = _median(np.array([figures.labelling for figures in others]))
        usual_ok, usual_signal = (
            _median(np.array([getattr(peer, field) for peer in peers], float)) for field in ("ok", "signal")
        )
        if own.light_only > 3 * own.labelled:
            yield (
                name,
                f"poor labelling: {own.light_only:,} ions are light only, and {own.labelled:,} show a label",
            )
        elif exchanging and own.labelling < np.fmax(
            _POOR_INCORPORATION, _SHARE_OF_USUAL_INCORPORATION * usual
        ):
            beside = f", and {usual:.2f} in the other runs" * bool(usual >= 0)
            yield name, f"poor labelling: the incorporation is {own.labelling:.2f}{beside}"
        elif not own.ok or own.ok < _SHARE_OF_USUAL_IONS * usual_ok:
            beside = f", against {usual_ok:,.0f} in comparable runs" * bool(usual_ok > 0)
            yield name, f"little signal: {own.ok:,} ions have a ratio{beside}"
        if own.ok and own.signal < _SHARE_OF_USUAL_SIGNAL * usual_signal:
            yield (
                name,
                f"little signal: its ions have {own.signal / usual_signal:.0%} of the intensity in "
                "comparable runs",
            )


def poor_medium_channels(
    runs: Mapping[str, RunFigures], fractions: Mapping[str, str], warned: Collection[str]
) -> Iterator[tuple[str, str]]:
    """The `poor_runs` by the figures of medium/light, but for those that are `warned` of already."""
    for name, problem in poor_runs(runs, fractions, exchanging=False):
        if name not in warned:
            yield name, f"{problem} (medium/light)"


def contrary_samples(observed: Observed, samples: Samples) -> Iterator[tuple[str, str]]:
    """Each sample whose ratios go against the mean of its replicates, as a swap entered backwards does."""
    for pairs in _pairs_by_conditions(observed, samples):
        values = np.array([pair.log2_ratio for pair in pairs])
        summed, count = np.nansum(values, axis=0), np.isfinite(values).sum(axis=0)
        for sample, channels, log2_ratio in pairs:
            rows = np.isfinite(log2_ratio) & (count > 1)
            own = log2_ratio[rows]
            rest = (summed[rows] - own) / (count[rows] - 1)
            if rows.sum() < _FEWEST_PROTEINS or not (np.ptp(own) and np.ptp(rest)):
                continue
            test = stats.pearsonr(own, rest, alternative="less")
            if test.statistic < _LEAST_CORRELATION and test.pvalue < _CHANCE:
                problem = f"its sample correlates negatively with its replicates (r = {test.statistic:.2f})"
                yield sample, f"{problem}: check that the sheet has {channels} the right way round"


class _ChannelPair(NamedTuple):
    sample: str
    channels: str  # such as "light and heavy"
    log2_ratio: Column  # [protein]: the later condition in the alphabet over the earlier one, or NaN


def _pairs_by_conditions(observed: Observed, samples: Samples) -> list[list[_ChannelPair]]:
    """Each two channels of each sample, grouped by the two conditions that they hold."""
    values, found = observed.values, defaultdict[frozenset[str], list[_ChannelPair]](list)
    ratios = np.where(np.isfinite(values.variance) & (values.side == 0), values.log2_ratio, np.nan).T
    for place, (sample, held) in enumerate(samples.items()):
        levels = [np.zeros(len(observed.names)), *ratios[place :: len(samples)][::-1]]
        for first, second in combinations(range(len(levels)), 2):
            under, over = held.conditions[first], held.conditions[second]
            if under != over:
                log2_ratio = (levels[second] - levels[first]) * (1 if over > under else -1)
                channels = f"{held.names[first]} and {held.names[second]}"
                found[frozenset((under, over))].append(_ChannelPair(sample, channels, log2_ratio))
    return list(found.values())


def _median(values: Column) -> float:
    known = values[~np.isnan(values)]
    return float(np.median(known)) if len(known) else np.nan
