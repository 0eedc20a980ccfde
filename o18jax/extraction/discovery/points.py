"""What discovery works on: the peaks of single spectra, or peaks traced over time."""

from typing import NamedTuple

import numpy as np

from o18jax.data.run import Run
from o18jax.data.tables import Column, expand_ranges
from o18jax.extraction.accuracy import scatter_of

_WIDEST_STEP = 50.0  # ppm between one spectrum's peak and the next's
_FEWEST_SPECTRA = 3
_VALLEY = 0.6
_SPAN = 2.0**17
_BLOCK_PEAKS = 1 << 19


class Points(NamedTuple):
    mz: Column
    height: Column
    limit: Column
    time: Column  # in spectra
    doubt: Column  # how far in time the other peaks of its cluster may seem to lie
    area: Column


class Traced(NamedTuple):
    points: Points
    scatter: float  # ppm, of one peak
    width: float  # of a trace at half height, in spectra


def spectrum_points(run: Run) -> Points:
    spectrum, height = run.peaks.owners, run.peaks.rows["height"].astype(float)
    return Points(
        run.peaks.rows["mz"], height, run.limits[spectrum], spectrum * 1.0, np.full(len(height), 0.1), height
    )


def trace_points(run: Run) -> Traced:
    """Links each peak to its nearest in the next spectrum or two, and splits the traces at deep valleys."""
    mz, offsets = run.peaks.rows["mz"], run.peaks.offsets
    pairs = np.linspace(0, len(run) - 2, min(len(run) - 1, 60)).astype(int)
    steps = np.concatenate(
        [_nearest(mz[offsets[s + 1] : offsets[s + 2]], mz[offsets[s] : offsets[s + 1]])[1] for s in pairs]
    )
    steps = steps[np.abs(steps) < _WIDEST_STEP]
    scatter = (
        scatter_of(steps, _WIDEST_STEP, 1.5 * float(np.median(np.abs(steps))) + 0.1)[0]
        if len(steps) > 20
        else 5.0
    )
    trace = _link(run, max(4.5 * scatter, 5.0))
    kept = np.flatnonzero((np.bincount(trace) >= _FEWEST_SPECTRA)[trace]).astype(np.int32)
    kept = kept[np.argsort(trace[kept], kind="stable")]
    edges = np.unique(np.r_[np.searchsorted(trace[kept], trace[kept[::_BLOCK_PEAKS]]), len(kept)])
    spectrum = np.repeat(np.arange(len(run), dtype=np.int32), run.peaks.counts)
    tall = np.bincount(trace[kept], run.peaks.rows["height"][kept]) ** 2 / np.maximum(
        np.bincount(trace[kept], run.peaks.rows["height"][kept].astype(float) ** 2), 1e-30
    )
    strong = (
        np.bincount(trace[kept]) >= max(np.quantile(np.bincount(trace[kept])[tall > 0], 0.7), 1)
        if len(kept)
        else tall > 0
    )
    width = max(float(np.median(tall[strong])) / 1.5, 2.0) if strong.any() else 3.0
    blocks = [kept[start:stop] for start, stop in zip(edges, edges[1:], strict=False)]
    parts = [
        _summarise(trace[b], spectrum[b], mz[b], run.peaks.rows["height"][b].astype(float), run.limits, width)
        for b in blocks
    ]
    columns = (np.concatenate(column) for column in zip(*parts, strict=True)) if parts else [np.zeros(0)] * 6
    return Traced(Points(*columns), scatter / np.sqrt(2), width)


def _nearest(ascending: Column, wanted: Column) -> tuple[Column, Column]:
    """The index of the nearest m/z, and its distance in ppm."""
    if len(ascending) == 0:
        return np.zeros(len(wanted), int), np.full(len(wanted), np.inf)
    nearest = np.searchsorted((ascending[1:] + ascending[:-1]) / 2, wanted)
    return nearest, 1e6 * (ascending[nearest] / wanted - 1)


def _link(run: Run, tolerance: float) -> Column:
    """Each peak's trace. A trace's m/z is a running mean, and it outlives one spectrum without a peak."""
    trace, count = np.empty(run.peaks.offsets[-1], np.int32), 0
    open_mz, open_trace, missed = np.zeros(0), np.zeros(0, np.int32), np.zeros(0, bool)
    for start, stop in zip(run.peaks.offsets, run.peaks.offsets[1:], strict=False):
        mz, own = run.peaks.rows["mz"][start:stop].copy(), trace[start:stop]
        nearest, distance = _nearest(open_mz, mz)
        close = np.flatnonzero(np.abs(distance) < tolerance)
        winner = np.full(len(open_mz), -1)
        close = close[np.argsort(run.peaks.rows["height"][start:stop][close])]
        winner[nearest[close]] = close  # the tallest is written last
        linked = winner >= 0
        own[:] = -1
        own[winner[linked]] = open_trace[linked]
        mz[winner[linked]] = (mz[winner[linked]] + open_mz[linked]) / 2
        fresh = np.flatnonzero(own < 0)
        own[fresh], count = count + np.arange(len(fresh)), count + len(fresh)
        waiting = ~linked & ~missed
        order = np.argsort(merged := np.concatenate([mz, open_mz[waiting]]), kind="stable")
        open_mz, open_trace, missed = (
            merged[order],
            np.concatenate([own, open_trace[waiting]])[order],
            order >= len(mz),
        )
    return trace


def _summarise(
    trace: Column, spectrum: Column, mz: Column, height: Column, limits: Column, width: float
) -> Points:
    """Peaks come trace by trace, in time order."""
    from scipy import ndimage

    # Empty places between the traces let one filter serve them all.
    reach, begins = max(round(width), 2), np.diff(trace, prepend=-1) != 0
    place = np.arange(len(trace)) + (reach + 1) * np.cumsum(begins)
    line = np.zeros(place[-1] + reach + 1)
    line[place] = height
    smooth = ndimage.gaussian_filter1d(line, max(width / 6, 0.6), truncate=3)
    before, after = (
        ndimage.maximum_filter1d(smooth, 2 * (reach // 2) + 1, origin=side * (reach // 2))[place]
        for side in (1, -1)
    )
    own, limit = smooth[place], limits[spectrum]
    valley = (
        (own <= smooth[place - 1])
        & (own < smooth[place + 1])
        & (own + limit / 2 < _VALLEY * np.minimum(before, after))
    )
    starts = np.flatnonzero(begins | valley)
    counts, top = np.diff(starts, append=len(trace)), np.maximum.reduceat(own, starts)
    weight = (
        height * np.maximum(own / np.repeat(top, counts) - 0.4, 0) + 1e-30
    )  # the upper part, which weak traces also have
    summed = np.add.reduceat(weight, starts)
    time, limit = (
        np.add.reduceat(weight * spectrum, starts) / summed,
        np.add.reduceat(weight * limit, starts) / summed,
    )
    doubt = 0.4 + width * (0.2 + 0.5 * limit / np.maximum(top, limit))
    points = Points(
        np.add.reduceat(weight * mz, starts) / summed,
        top,
        limit,
        time,
        doubt,
        np.add.reduceat(height, starts),
    )
    return Points(*(column[counts >= _FEWEST_SPECTRA] for column in points))


class Neighbours:
    """Finds the point at a given m/z that coincides in time with another."""

    def __init__(self, points: Points, tolerance: float) -> None:
        self.points, self.tolerance = points, tolerance
        # Each point is filed under every slot of time from which it can be reached.
        reach = points.doubt + points.doubt.max(initial=0)
        self.slot = max(3 * float(reach.max(initial=0)), 1.0)
        first, last = (np.round((points.time + side * reach) / self.slot).astype(int) for side in (-1, 1))
        filed = np.repeat(np.arange(len(first)), last - first + 1)
        key = expand_ranges(first, last - first + 1) * _SPAN + points.mz[filed]
        order = np.argsort(key)
        self.key, self.filed = np.append(key[order], np.inf), filed[order]

    def find(self, seed: Column, mz: Column, slack: Column | float) -> Column:
        """The best point's index or -1. `slack`, in m/z, widens the tolerance."""
        points, reach = self.points, np.hypot(1e-6 * self.tolerance * mz, slack)
        wanted = np.round(points.time[seed] / self.slot) * _SPAN + mz
        at = np.searchsorted(self.key, wanted - reach)
        found, least = np.full(len(seed), -1), np.full(len(seed), 2.0)
        live = np.flatnonzero(self.key[at] < wanted + reach)
        while len(live):
            point, own = self.filed[at[live]], seed[live]
            late = (points.time[point] - points.time[own]) ** 2 / (
                points.doubt[point] ** 2 + points.doubt[own] ** 2
            )
            distance = late + ((points.mz[point] - mz[live]) / reach[live]) ** 2
            better = (late < 1) & (distance < least[live])
            found[live[better]], least[live[better]] = point[better], distance[better]
            at[live] += 1
            live = live[self.key[at[live]] < wanted[live] + reach[live]]
        return found
