"""Gives times to the targets that have none: those of the elution peaks that could be theirs."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column, best_in_group
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.executor import even_blocks, in_threads
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.centroids.mass_accuracy import scatter_of
from o18jax.extraction.lists.trial import Detections, Tolerances, Trial
from o18jax.extraction.targets import Targets

_MOST_CANDIDATES = 3  # that are read for one ion, which keeps the cost in proportion to the list
_LONGEST_GAP = 3  # spectra without a detection, after which another elution peak begins
_DEVIATIONS, _LEAST_REACH = 4.0, 3.0  # a candidate's mass error is within so many deviations, or ppm
NEVER = -1e6  # the time of a target without a candidate, which lies outside every run
_BLOCK = 500  # ions


class _Candidates(NamedTuple):
    row: Column  # among the targets
    time: Column  # of the tallest detection
    height: Column
    error: Column  # ppm


def with_candidate_times(streams: list[PeakIndex], targets: Targets, tolerances: Tolerances) -> Targets:
    """The targets with a row for each candidate peak of those that have no time, and their `candidate_peaks`.

    An ion that has a time in any row needs no search. One without a candidate gets a time outside the run.
    """
    ion, timed = targets.ion_numbers(), np.isfinite(targets.rt)
    if timed.all():
        return targets
    first = np.unique(ion, return_index=True)[1]
    rows = first[~np.isin(ion[first], ion[timed])]
    found = _candidates(streams, targets, rows, tolerances)
    count = np.bincount(found.row, minlength=len(targets))
    ranked = np.lexsort((-found.height, found.row))
    rank = np.arange(len(ranked)) - np.searchsorted(found.row[ranked], found.row[ranked])
    found, absent = take_each(found, ranked[rank < _MOST_CANDIDATES]), rows[count[rows] == 0]
    kept = np.r_[np.flatnonzero(timed), found.row, absent]
    times = np.r_[targets.rt[timed], found.time, np.full(len(absent), NEVER)]
    order = np.argsort(kept, kind="stable")
    return targets.take(kept[order]).with_columns(rt=times[order], candidate_peaks=count[kept[order]])


def _candidates(
    streams: list[PeakIndex], targets: Targets, rows: Column, tolerances: Tolerances
) -> _Candidates:
    """The elution peaks in which these targets are detected at the run's own mass error."""
    sample = Trial.of(streams, targets.take(rows), tolerances)
    detections, offset = sample.detections()
    gap = _LONGEST_GAP * max(
        float(np.median(np.diff(own.run.time))) if len(own.run) > 1 else 1.0 for own in streams
    )
    errors, reach = _joined_in_time(detections, gap).error, tolerances.shared
    if len(errors) > 10:
        offset = float(np.median(errors))
        reach = max(_DEVIATIONS * scatter_of(errors - offset, reach, reach / 4), _LEAST_REACH)

    # A single centroid scatters more than the mean of its elution peak does.
    of_centroids = tolerances._replace(widest=reach + tolerances.shared / 2)

    def search(block: slice) -> _Candidates:
        own = targets.take(rows[block])
        trial = replace(
            sample,
            tolerances=of_centroids,
            mass=own.mass * (1 + 1e-6 * offset),
            charge=own.charge,
            channel_masses=own.channel_masses,
            rt=own.rt,
        )
        found = _joined_in_time(trial.all_detections(), gap)
        return take_each(found._replace(row=rows[block][found.row]), np.abs(found.error) < reach)

    return concatenate_each(in_threads(search, even_blocks(len(rows), _BLOCK)))


def _joined_in_time(found: Detections, gap: float) -> _Candidates:
    """Joins each match's detections that follow one another. A lone detection is taken for noise."""
    found = take_each(found, np.lexsort((found.time, found.match)))
    begins = (np.diff(found.match, prepend=-1) != 0) | (np.diff(found.time, prepend=-np.inf) > gap)
    peak = np.cumsum(begins) - 1
    tallest = best_in_group(peak, found.height)
    error = np.bincount(peak, found.height * found.error) / np.bincount(peak, found.height)
    peaks = _Candidates(found.match[tallest], found.time[tallest], found.height[tallest], error)
    return take_each(peaks, np.bincount(peak) > 1)
