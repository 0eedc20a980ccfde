"""Finds the peaks in many windows of m/z and time at once."""

from typing import NamedTuple

import numpy as np

from o18jax.data.run import Run
from o18jax.data.tables import Column, expand_ranges
from o18jax.engine.threads import in_threads

_BLOCK = 32  # spectra whose peaks are sorted together
_MZ_SPAN = 2.0**17  # above any m/z, so that the blocks' keys never overlap


class Hits(NamedTuple):
    window: Column
    spectrum: Column
    mz: Column
    height: Column


class PeakIndex:
    """Peaks sorted by block of spectra, then m/z. A trace costs a few searches, not one per spectrum."""

    def __init__(self, run: Run) -> None:
        self.run = run
        peaks, edges = run.peaks.rows, run.peaks.offsets[np.r_[0 : len(run) : _BLOCK, len(run)]]
        self.key, self.height = np.empty(edges[-1]), np.empty(edges[-1], np.float32)
        self.spectrum = np.repeat(np.arange(len(run), dtype=np.int32), run.peaks.counts)

        def sort_block(block: int) -> None:
            part = slice(edges[block], edges[block + 1])
            order = np.argsort(peaks["mz"][part])
            self.key[part] = peaks["mz"][part][order] + block * _MZ_SPAN
            self.height[part], self.spectrum[part] = peaks["height"][part][order], self.spectrum[part][order]

        in_threads(sort_block, range(len(edges) - 1))

    def find(self, low: Column, high: Column, first: Column, stop: Column) -> Hits:
        """The peaks from m/z `low` to `high`, in the spectra from `first` up to `stop`, for each window."""
        first, stop = np.maximum(first, 0), np.minimum(stop, len(self.run))
        blocks = np.where(stop > first, (stop - 1) // _BLOCK - first // _BLOCK + 1, 0)
        window = np.repeat(np.arange(len(low)), blocks)
        base = expand_ranges(first // _BLOCK, blocks) * _MZ_SPAN
        order = np.argsort(base + low[window])  # searches in order stay in the cache
        window, base = window[order], base[order]
        start = np.searchsorted(self.key, base + low[window])
        counts = np.maximum(np.searchsorted(self.key, base + high[window], "right") - start, 0)
        peak, window = expand_ranges(start, counts), np.repeat(window, counts)
        spectrum = self.spectrum[peak]
        inside = (spectrum >= first[window]) & (spectrum < stop[window])
        peak, spectrum = peak[inside], spectrum[inside]
        return Hits(
            window[inside], spectrum, self.key[peak] - spectrum // _BLOCK * _MZ_SPAN, self.height[peak]
        )
