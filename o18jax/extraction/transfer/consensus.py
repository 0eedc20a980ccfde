"""Each peptide's time over many runs. Every run is aligned to this consensus, and never to another run."""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column
from o18jax.extraction.transfer.alignment import POINTS, Alignment, AlignmentError, align

_REFINEMENTS = 2
_OUTLIER = 4.0  # a time is ignored beyond so many standard deviations from its peptide's median


class RunTimes(NamedTuple):
    """The distinct peptides of one run, by their numbers, and their retention times."""

    peptide: Column
    time: Column


class Consensus(NamedTuple):
    """The common time scale of a group of runs that are linked by shared peptides."""

    time: Column  # by peptide number; NaN where none of these runs has it
    alignments: dict[int, Alignment]  # by run number


def find_consensuses(runs: Sequence[RunTimes], peptides: int) -> tuple[list[Consensus], dict[int, str]]:
    """A consensus for each group of linked runs, and for each run in no group the reason, by run number."""
    pending = sorted(range(len(runs)), key=lambda run: -len(runs[run].time))
    found = []
    while pending and len(runs[pending[0]].time):
        linked = _linked(pending[0], pending[1:], runs, peptides)
        pending = [run for run in pending if run not in linked]
        if len(linked) > 1:
            for _ in range(_REFINEMENTS):
                linked = _realigned(linked, runs, peptides)
            found.append(Consensus(_mean_times(linked, runs, peptides)[0], linked))
    alone = set(range(len(runs))).difference(*(group.alignments for group in found))
    return found, {run: _why_alone(run, runs, peptides) for run in alone}


def _linked(first: int, others: list[int], runs: Sequence[RunTimes], peptides: int) -> dict[int, Alignment]:
    """Aligns all runs that can be linked to the run `first`. Those that share the most peptides join first,
    and add their own peptides to the consensus."""
    time = np.full(peptides, np.nan)
    grid = np.linspace(runs[first].time.min(), runs[first].time.max(), POINTS)
    time[runs[first].peptide], linked = runs[first].time, {first: Alignment(grid, grid, 0.0, 0)}
    tried = dict.fromkeys(others, 0)  # how many peptides each run shared when it was last tried
    while True:
        shared = {run: int(np.isfinite(time[runs[run].peptide]).sum()) for run in tried}
        ready = [run for run in tried if shared[run] > 1.5 * tried[run]]
        if not ready:
            partners = [curve for run, curve in linked.items() if run != first] or [linked[first]]
            return linked | {first: linked[first]._replace(sd=partners[0].sd, anchors=partners[0].anchors)}
        most = max(shared[run] for run in ready)
        for run in (run for run in ready if 2 * shared[run] >= most):
            own, known = runs[run], np.isfinite(time[runs[run].peptide])
            tried[run] = shared[run]
            with suppress(AlignmentError):  # the run is tried again once it shares more
                linked[run] = align(time[own.peptide[known]], own.time[known])
                time[own.peptide[~known]] = linked[run].to_consensus(own.time[~known])
                del tried[run]


def _mean_times(
    linked: dict[int, Alignment], runs: Sequence[RunTimes], peptides: int
) -> tuple[Column, Column, list[Column]]:
    """Each peptide's mean consensus time without outliers, its count of times, and each run's times in it."""
    peptide = np.concatenate([runs[run].peptide for run in linked])
    time = np.concatenate([curve.to_consensus(runs[run].time) for run, curve in linked.items()])
    counts = np.bincount(peptide, minlength=peptides)
    # The lower of two middle times, since their mean would be neither elution peak.
    middle = np.maximum(counts.cumsum() - counts + (counts - 1) // 2, 0)
    median = time[np.lexsort((time, peptide))[middle]]
    near = np.abs(time - median[peptide]) <= _OUTLIER * np.median([curve.sd for curve in linked.values()]) + 2
    counts = np.bincount(peptide, near, peptides)
    mean = np.bincount(peptide, near * time, peptides) / np.where(counts > 0, counts, np.nan)
    return mean, counts, np.split(near, np.cumsum([len(runs[run].time) for run in linked])[:-1])


def _realigned(linked: dict[int, Alignment], runs: Sequence[RunTimes], peptides: int) -> dict[int, Alignment]:
    """Aligns each run again, to the mean of the other runs. Where that fails, the run keeps its curve."""
    mean, counts, counted = _mean_times(linked, runs, peptides)
    better = dict(linked)
    for (run, curve), own in zip(linked.items(), counted, strict=True):
        peptide, time = runs[run]
        others = counts[peptide] - own
        summed = mean[peptide] * counts[peptide] - own * curve.to_consensus(time)
        with suppress(AlignmentError):
            better[run] = align(summed[others > 0] / others[others > 0], time[others > 0])
    return better


def _why_alone(run: int, runs: Sequence[RunTimes], peptides: int) -> str:
    if not len(runs[run].time):
        return "it has no identified peptide to align it by"
    time = np.full(peptides, np.nan)
    for other in (other for number, other in enumerate(runs) if number != run):
        time[other.peptide] = other.time
    known = np.isfinite(time[runs[run].peptide])
    try:
        align(time[runs[run].peptide[known]], runs[run].time[known])
    except AlignmentError as problem:
        return str(problem)
    return "it shares too few identified peptides with any one run"
