"""Each peptide's time over many runs. Every run is aligned to this consensus, and never to another run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column
from o18jax.extraction.transfer.alignment import POINTS, Alignment, align

_REFINEMENTS = 2
_OUTLIER = 4.0  # deviations from a peptide's median


class Sighted(NamedTuple):
    """The distinct peptides of one run."""

    peptide: Column  # numbers
    time: Column


class Consensus(NamedTuple):
    """Of runs that shared peptides link."""

    time: Column  # by peptide number; NaN where none of these runs has it
    alignments: dict[int, Alignment]  # by run number


def find_consensuses(runs: Sequence[Sighted], peptides: int) -> tuple[list[Consensus], dict[int, str]]:
    """Also says why each of the other runs could not be aligned."""
    pending = sorted(range(len(runs)), key=lambda run: -len(runs[run].time))
    found, problems = [], {}
    while pending and len(runs[pending[0]].time):
        linked = _linked(pending[0], pending[1:], runs, peptides)
        pending = [run for run in pending if run not in linked]
        if len(linked) > 1:
            for _ in range(_REFINEMENTS):
                linked = _realigned(linked, runs, peptides)
            found.append(Consensus(_mean_times(linked, runs, peptides)[0], linked))
    for run in set(range(len(runs))).difference(*(group.alignments for group in found)):
        problems[run] = _why_alone(run, runs, peptides)
    return found, problems


def _linked(first: int, others: list[int], runs: Sequence[Sighted], peptides: int) -> dict[int, Alignment]:
    """Starts from one run's times. Those that share the most join first, and bring their own peptides."""
    time, grid = (
        np.full(peptides, np.nan),
        np.linspace(runs[first].time.min(), runs[first].time.max(), POINTS),
    )
    time[runs[first].peptide], linked = runs[first].time, {first: Alignment(grid, grid, 0.0, 0)}
    tried = dict.fromkeys(others, 0)  # with how many shared peptides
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
            if isinstance(curve := align(time[own.peptide[known]], own.time[known]), Alignment):
                time[own.peptide[~known]], linked[run] = curve.to_consensus(own.time[~known]), curve
                del tried[run]


def _mean_times(
    linked: dict[int, Alignment], runs: Sequence[Sighted], peptides: int
) -> tuple[Column, Column, list[Column]]:
    """Of the times near each peptide's median. Also their count, and which of each run's are among them."""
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


def _realigned(linked: dict[int, Alignment], runs: Sequence[Sighted], peptides: int) -> dict[int, Alignment]:
    """Each run against the mean of the others."""
    mean, counts, counted = _mean_times(linked, runs, peptides)
    better = {}
    for (run, curve), own in zip(linked.items(), counted, strict=True):
        peptide, time = runs[run]
        others = counts[peptide] - own
        summed = mean[peptide] * counts[peptide] - own * curve.to_consensus(time)
        found = align(summed[others > 0] / others[others > 0], time[others > 0])
        better[run] = found if isinstance(found, Alignment) else curve
    return better


def _why_alone(run: int, runs: Sequence[Sighted], peptides: int) -> str:
    if not len(runs[run].time):
        return "it has no identified peptide to align it by"
    time = np.full(peptides, np.nan)
    for other in (other for number, other in enumerate(runs) if number != run):
        time[other.peptide] = other.time
    known = np.isfinite(time[runs[run].peptide])
    problem = align(time[runs[run].peptide[known]], runs[run].time[known])
    return problem if isinstance(problem, str) else "it shares too few identified peptides with any one run"
