"""Where each peak of a cluster lies, and the heights found there."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.sites import Sites
from o18jax.data.tables import Column, Table
from o18jax.extraction.index import Hits, PeakIndex

MERGING_HEIGHT = 2.0  # in detection limits: a weaker neighbour could hide nothing that matters


class Accuracy(NamedTuple):
    """The run's mass error in ppm, as a plane over m/z and time, and how far peaks scatter around it."""

    offset: float = 0.0
    per_mz: float = 0.0  # per 1,000 above m/z 700
    per_run: float = 0.0  # from the first spectrum to the last
    tolerance: float = 10.0
    strong_sd: float = 1.5  # of one peak
    weak_sd: float = 3.0

    def shift(self, mz: Column, progress: Column) -> Column:
        return np.asarray(
            1 + 1e-6 * (self.offset + self.per_mz * (mz - 700) / 1000 + self.per_run * (progress - 0.5))
        )


class Chromatograms(NamedTuple):
    first: Column  # the spectrum of each ion's first row, which may lie before the run
    height: Column  # [ion, row, peak that was read]
    error: Column  # ppm, times the height
    envelope: Envelope
    main: Column  # [channel, 2, ion]: where each channel's tallest peak is, and the one beside it

    def main_peaks(self, values: Column) -> Column:
        """From [ion, row, peak] to [channel, 2, ion, row]."""
        return np.asarray(values[np.arange(len(values)), :, self.main])

    @property
    def spectra(self) -> Column:
        return np.asarray(self.first[:, None] + np.arange(self.height.shape[1]))


def peak_positions(ions: Table, envelope: Envelope) -> list[Column]:
    """The m/z [ion, peak] of each blend in a typical mixture, and of its lightest and heaviest part."""
    return [mz_of(ions["mass"][:, None] + above, ions["charge"][:, None]) for above in envelope.blends()]


def find_cells(index: PeakIndex, low: Column, high: Column, first: Column, rows: int) -> tuple[Hits, Column]:
    """The centroids in the windows [ion, peak], and each one's place in a flat array [ion, row, peak]."""
    peaks = low.shape[1]
    starts = np.repeat(first, peaks)
    hits = index.find(low.ravel(), high.ravel(), starts, starts + rows)
    origin = (np.arange(len(first)) * rows - first)[:, None] * peaks + np.arange(peaks)
    return hits, origin.take(hits.window) + hits.spectrum * peaks


def read_chromatograms(
    index: PeakIndex,
    ions: Table,
    sites: Sites,
    first: Column,
    rows: int,
    accuracy: Accuracy,
    *,
    main_only: bool = False,
) -> Chromatograms:
    """Sums the centroids in each peak's window, since at high resolution a blend splits into its parts."""
    envelope = Envelope.of(ions["formula"], sites)
    main = envelope.tallest + np.add.outer([0, sites.shift], [0, 1])[..., None]
    positions = peak_positions(ions, envelope)
    if main_only:
        positions = [np.take_along_axis(mz, main.reshape(4, -1).T, axis=1) for mz in positions]
        main = np.broadcast_to(np.arange(4).reshape(2, 2, 1), main.shape)
    centre, lightest, heaviest = positions
    shift = accuracy.shift(centre, np.clip((first + rows / 2) / len(index.run), 0, 1)[:, None])
    reach = 1e-6 * accuracy.tolerance * centre
    low = shift * (centre - np.hypot(reach, centre - lightest + reach / 4))
    high = shift * (centre + np.hypot(reach, heaviest - centre + reach / 4))
    centre, shape = shift * centre, (len(first), rows, centre.shape[1])
    merging = index.run.merge_distance(centre)
    hits, cell = find_cells(
        index, np.minimum(low, centre - merging), np.maximum(high, centre + merging), first, rows
    )
    inside = (hits.mz >= low.take(hits.window)) & (hits.mz <= high.take(hits.window))

    def per_cell(values: Column) -> Column:
        return np.bincount(cell, values * inside, int(np.prod(shape))).astype(float, copy=False)

    height = per_cell(hits.height)
    error = per_cell(hits.height * 1e6 * (hits.mz / centre.take(hits.window) - 1))
    # A peak is not measured, which differs from not seen, where its centroid would have merged with a
    # neighbour's, and beyond the end of the scan range.
    beside = np.flatnonzero(~inside)
    merged = cell[beside[hits.height[beside] > MERGING_HEIGHT * index.run.limits[hits.spectrum[beside]]]]
    height[merged[height[merged] == 0]] = np.nan
    height = height.reshape(shape)
    height.transpose(0, 2, 1)[~index.run.covers(centre)] = np.nan
    return Chromatograms(first, height, error.reshape(shape), envelope, main)
