"""What discovery works on: the peaks of single spectra, or peaks traced over time."""

from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from o18jax.data.run import Run
from o18jax.data.tables import Column, Ragged, offsets_from
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.executor import in_threads
from o18jax.extraction.centroids.mass_accuracy import scatter_of
from o18jax.extraction.lcms.elution import lower_flank

_WIDEST_STEP = 50.0  # ppm between one spectrum's peak and the next's
_FEWEST_SPECTRA = 3
_VALLEY = 0.6  # a minimum splits a trace if it is under this share of the maxima on both sides
_BLOCK_PEAKS = 1 << 17


class Points(NamedTuple):
    mz: Column
    height: Column
    detection_limit: Column
    time: Column  # in spectra
    time_tolerance: Column  # how far in time the other peaks of its cluster may seem to lie
    area: Column


class Traced(NamedTuple):
    points: Points
    scatter: float  # the standard deviation of one peak's m/z, in ppm
    width: float  # of a trace at half height, in spectra


def spectrum_points(run: Run) -> Points:
    spectrum, height = run.peaks.owners, run.peaks.rows["height"].astype(float)
    limit, time_tolerance = run.limits_at(spectrum, run.peaks.rows["mz"]), np.full(len(height), 0.1)
    return Points(run.peaks.rows["mz"], height, limit, spectrum.astype(float), time_tolerance, height)


def above_chance(points: Points, tolerance: float) -> Points:
    """Drops a crowded spectrum's weakest peaks, until at most every other window of the tolerance holds one.
    In a denser spectrum, chains would form by chance."""
    span = np.ptp(np.log(points.mz)) if len(points.mz) else 0.0
    room = max(int(span / (4e-6 * tolerance)), 1000)
    if len(points.mz) <= room:
        return points
    return _above(points, np.partition(points.height, -room)[-room])


def above_chemical_noise(points: Points) -> Points:
    """Drops the peaks at the level of MALDI's chemical noise, which has a peak at every dalton."""
    return _above(points, 1.5 * ndimage.median_filter(points.height, 41))


def _above(points: Points, least: Column) -> Points:
    limit = np.maximum(points.detection_limit, least)
    return take_each(points._replace(detection_limit=limit), points.height >= limit)


def trace_points(run: Run) -> Traced:
    """Links each peak to its nearest in the next spectrum or two, and splits the traces at deep valleys."""
    mz, height, step = run.peaks.rows["mz"], run.peaks.rows["height"], _usual_step(run)
    traces = _long_traces(_link(run, max(4.5 * step, 5.0)))
    spectrum = np.repeat(np.arange(len(run), dtype=np.int32), run.peaks.counts)
    width = _usual_width(traces, height)

    def summarise(block: slice) -> Points:
        own = traces.take(block)
        peak = own.rows["peak"]
        tall = height.take(peak).astype(float)
        return _summarise(own.owners, spectrum.take(peak), mz.take(peak), tall, run, width)

    parts = in_threads(summarise, _blocks(traces)) or [Points(*np.zeros((6, 0)))]
    return Traced(concatenate_each(parts), step / np.sqrt(2), width)


def _long_traces(trace: Column) -> Ragged:
    """The indices (`peak`) of the peaks of each trace that is long enough, in time order."""
    length = np.bincount(trace)
    is_long = length >= _FEWEST_SPECTRA
    # One key for trace and peak is sorted in place, since a run has tens of millions of peaks.
    peak = np.flatnonzero(is_long[trace])
    peak |= trace[peak] << 32
    peak.sort()
    peak &= (1 << 32) - 1
    return Ragged(offsets_from(length[is_long]), {"peak": peak})


def _blocks(traces: Ragged) -> list[slice]:
    count = traces.offsets[-1]
    edges = np.searchsorted(traces.offsets, np.r_[0:count:_BLOCK_PEAKS, count])
    return list(starmap(slice, pairwise(np.unique(edges))))


def _usual_step(run: Run) -> float:
    """The standard deviation of a peak's change in m/z from one spectrum to the next, in ppm."""
    firsts = np.linspace(0, len(run) - 2, min(len(run) - 1, 60)).astype(int)
    pairs = ((run.peaks.group(first + 1)["mz"], run.peaks.group(first)["mz"]) for first in firsts)
    steps = np.concatenate([_nearest(*pair)[1] for pair in pairs])
    steps = steps[np.abs(steps) < _WIDEST_STEP]
    if len(steps) <= 20:
        return 5.0
    return scatter_of(steps, _WIDEST_STEP, 1.5 * float(np.median(np.abs(steps))) + 0.1)


def _usual_width(traces: Ragged, height: Column) -> float:
    """The longer traces' median width at half height. A Gaussian's is two thirds of sum(h)^2 / sum(h^2)."""

    def breadths(block: slice) -> Column:
        own = traces.take(block)
        tall = height.take(own.rows["peak"]).astype(float)
        return np.asarray(own.reduce(np.add, tall) ** 2 / own.reduce(np.add, tall**2))

    if not len(length := traces.counts):
        return 3.0
    breadth = np.concatenate(in_threads(breadths, _blocks(traces)))
    return max(float(np.median(breadth[length >= np.quantile(length, 0.7)])) / 1.5, 2.0)


def _nearest(ascending: Column, wanted: Column) -> tuple[Column, Column]:
    """The index of the nearest m/z, and its distance in ppm."""
    if len(ascending) == 0:
        return np.zeros(len(wanted), int), np.full(len(wanted), np.inf)
    nearest = np.searchsorted((ascending[1:] + ascending[:-1]) / 2, wanted)
    return nearest, 1e6 * (ascending.take(nearest) / wanted - 1)


def _link(run: Run, tolerance: float) -> Column:
    """Each peak's trace. A trace's m/z is a running mean, and it outlives one spectrum without a peak."""
    trace, count = np.empty(run.peaks.offsets[-1], np.int64), 0
    open_mz, open_trace, may_wait = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, bool)
    for start, stop in pairwise(run.peaks.offsets):
        mz, height = run.peaks.rows["mz"][start:stop].copy(), run.peaks.rows["height"][start:stop]
        nearest, distance = _nearest(open_mz, mz)
        peak = np.flatnonzero(np.abs(distance) < tolerance)
        linked, own = nearest.take(peak), trace[start:stop]
        while len(rival := np.flatnonzero(linked[1:] == linked[:-1])):  # for one trace: the taller wins
            loser = rival + (height[peak[rival]] > height[peak[rival + 1]])
            peak, linked = np.delete(peak, loser), np.delete(linked, loser)
        own[:] = -1
        own[peak], mz[peak] = open_trace.take(linked), (mz.take(peak) + open_mz.take(linked)) / 2
        fresh = np.flatnonzero(own < 0)
        own[fresh], count = np.arange(count, count + len(fresh)), count + len(fresh)
        may_wait[linked] = False
        waiting = np.flatnonzero(may_wait)
        order = np.argsort(merged := np.concatenate([mz, open_mz.take(waiting)]), kind="stable")
        open_mz, may_wait = merged.take(order), order < len(mz)
        open_trace = np.concatenate([own, open_trace.take(waiting)]).take(order)
    return trace


def _summarise(trace: Column, spectrum: Column, mz: Column, height: Column, run: Run, width: float) -> Points:
    """One point for each elution peak of the traces, whose peaks are given trace by trace, in time order."""
    # Empty places between the traces let one filter serve them all.
    reach, begins = max(round(width), 2), np.diff(trace, prepend=-1) != 0
    place = np.arange(len(trace)) + (reach + 1) * np.cumsum(begins)
    line = np.zeros(place[-1] + reach + 1)
    line[place] = height
    smooth = ndimage.gaussian_filter1d(line, max(width / 6, 0.6), truncate=3)
    own, limit = smooth[place], run.limits_at(spectrum, mz)
    is_minimum = (own <= smooth[place - 1]) & (own < smooth[place + 1])
    valley = is_minimum & (own + limit / 2 < _VALLEY * lower_flank(smooth, reach)[place])
    starts = np.flatnonzero(begins | valley)
    counts, top = np.diff(starts, append=len(trace)), np.maximum.reduceat(own, starts)
    # Only the upper part of an elution peak is averaged, because weak traces have no other.
    weight = height * np.maximum(own / np.repeat(top, counts) - 0.4, 0) + 1e-30
    summed = np.add.reduceat(weight, starts)
    mz, time, limit = (np.add.reduceat(weight * values, starts) / summed for values in (mz, spectrum, limit))
    time_tolerance = 0.4 + width * (0.2 + 0.5 * limit / np.maximum(top, limit))
    points = Points(mz, top, limit, time, time_tolerance, np.add.reduceat(height, starts))
    return take_each(points, counts >= _FEWEST_SPECTRA)
