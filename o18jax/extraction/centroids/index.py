"""Finds the peaks in many windows of m/z and time at once."""

from typing import NamedTuple, Self

import numpy as np

from o18jax.data.run import Run
from o18jax.data.tables import Column, expand_ranges, offsets_from
from o18jax.executor import in_threads

_BLOCK = 32  # spectra whose peaks are filed together
_MOST_BINS = 1 << 16  # NumPy sorts 16-bit keys by radix, ten times as fast as floats


class Window(NamedTuple):
    """A batch of ranges in m/z and time."""

    low: Column  # m/z, inclusive
    high: Column
    first: Column  # the first spectrum
    stop: Column  # one past the last spectrum

    @classmethod
    def around(cls, mz: Column, ppm: float, first: Column, stop: Column) -> Self:
        return cls(mz * (1 - 1e-6 * ppm), mz * (1 + 1e-6 * ppm), first, stop)


class Hits(NamedTuple):
    window: Column  # the number of the window in which the centroid lies
    spectrum: Column
    mz: Column
    height: Column


class PeakIndex:
    """A run's centroids, filed by block of spectra and then by narrow bin of m/z."""

    def __init__(self, run: Run) -> None:
        self.run = run
        mz, height = run.peaks.rows["mz"], run.peaks.rows["height"]
        edges = run.peaks.offsets[np.r_[0 : len(run) : _BLOCK, len(run)]]
        self._bins = int(min(len(mz) // len(edges) + 1, _MOST_BINS))
        self._ends = mz.min(initial=1e5), mz.max(initial=1e-5)
        self._mz, self._height = np.empty_like(mz), np.empty_like(height)
        self._spectrum = np.repeat(np.arange(len(run), dtype=np.int32), run.peaks.counts)
        self._starts = np.zeros((len(edges) - 1) * self._bins + 1, np.min_scalar_type(-len(mz) - 1))

        def file_block(block: int) -> None:
            part = slice(edges[block], edges[block + 1])
            bins = self._bin_of(mz[part])
            order = np.argsort(bins, kind="stable")
            self._mz[part], self._height[part] = mz[part].take(order), height[part].take(order)
            self._spectrum[part] = self._spectrum[part].take(order)
            stops = part.start + np.bincount(bins, minlength=self._bins).cumsum()
            self._starts[block * self._bins + 1 :][: self._bins] = stops

        in_threads(file_block, range(len(edges) - 1))

    def find(self, windows: Window) -> Hits:
        """The centroids in each of the windows, which may reach beyond the ends of the run."""
        low, high = windows.low, windows.high
        first, stop = np.maximum(windows.first, 0), np.minimum(windows.stop, len(self.run))
        blocks = np.where(stop > first, (stop - 1) // _BLOCK - first // _BLOCK + 1, 0)
        base = expand_ranges(first // _BLOCK, blocks) * self._bins
        start = self._starts.take(base + self._bin_of(low).repeat(blocks))
        counts = np.maximum(self._starts.take(base + self._bin_of(high).repeat(blocks) + 1) - start, 0)
        peak, filed = expand_ranges(start, counts), np.diff(offsets_from(counts)[offsets_from(blocks)])
        spectrum, mz = self._spectrum.take(peak), self._mz.take(peak)
        in_time = (spectrum >= first.repeat(filed)) & (spectrum < stop.repeat(filed))
        inside = np.flatnonzero(in_time & (mz >= low.repeat(filed)) & (mz <= high.repeat(filed)))
        window, peak = np.arange(len(low)).repeat(filed).take(inside), peak.take(inside)
        return Hits(window, spectrum.take(inside), mz.take(inside), self._height.take(peak))

    def _bin_of(self, mz: Column) -> Column:
        """The bin of each m/z. Bins are even in ppm, so a stray peak far out does not crowd the others."""
        lowest, highest = self._ends
        share = np.log(mz.clip(lowest, highest) / lowest) / (np.log(highest / lowest) + 1e-9)
        return np.asarray((share * (self._bins - 1)).astype(np.uint16))
