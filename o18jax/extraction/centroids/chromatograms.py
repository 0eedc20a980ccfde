"""Reads the extracted ion chromatograms (XICs) of the isotope peaks of many ions at once."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column
from o18jax.extraction.centroids.index import Hits, PeakIndex, Window
from o18jax.extraction.centroids.leads import Leads
from o18jax.extraction.centroids.mass_accuracy import Accuracy, peak_positions
from o18jax.extraction.targets import Targets

MERGING_HEIGHT = 2.0  # in detection limits: a weaker neighbour could hide nothing that matters


class Chromatograms(NamedTuple):
    """Each ion's heights in consecutive spectra, one spectrum in each row."""

    first: Column  # the spectrum of each ion's first row, which may lie before the run
    height: Column  # [ion, row, peak that was read]; NaN where not measured
    error: Column  # the m/z error in ppm, times the height
    detection_limit: Column  # [ion, row]
    spray: Column  # [ion, row]: see `Run.spray`
    scanned: Column  # [ion, row]: whether all of the row's heights come from within the run
    envelope: Envelope
    main: Column  # [channel, 2, ion]: which peak is each channel's tallest, and which the next isotope

    def main_peaks(self, values: Column) -> Column:
        """Takes the `main` peaks of values [ion, row, peak], as [channel, 2, ion, row]."""
        return np.asarray(values[np.arange(len(values)), :, self.main])

    @property
    def mz_error(self) -> Column:
        return np.asarray(self.error / np.where(self.height > 0, self.height, np.nan), np.float32)


def find_cells(index: PeakIndex, low: Column, high: Column, first: Column, rows: int) -> tuple[Hits, Column]:
    """The centroids in the windows [ion, peak], and each one's place in a flat array [ion, row, peak]."""
    peaks = low.shape[1]
    starts = np.repeat(first, peaks)
    hits = index.find(Window(low.ravel(), high.ravel(), starts, starts + rows))
    origin = (np.arange(len(first)) * rows - first)[:, None] * peaks + np.arange(peaks)
    return hits, origin.take(hits.window) + hits.spectrum * peaks


def read_chromatograms(
    index: PeakIndex,
    targets: Targets,
    envelope: Envelope,
    first: Column,
    rows: int,
    accuracy: Accuracy,
    *,
    main_only: bool = False,
    leads: Leads | None = None,
) -> Chromatograms:
    """Reads `rows` spectra from each target's `first` on: all its peaks, or only the `main` ones.

    The centroids in a peak's window are summed, since high resolution splits a peak into its fine structure.
    """
    main = envelope.tallest + np.add.outer(envelope.sites.starts, [0, 1])[..., None]
    positions = peak_positions(targets, envelope)
    if main_only:
        read = np.concatenate(main).T
        positions = [np.take_along_axis(mz, read, axis=1) for mz in positions]
        leads = leads and leads._replace(spectra=np.take_along_axis(leads.spectra, read, axis=1))
        main = np.broadcast_to(np.arange(read.shape[1]).reshape(-1, 2, 1), main.shape)
    if leads is None:
        return _read(index, positions, first, rows, accuracy, envelope, main)
    margin = leads.margin
    wide = _read(index, positions, first - margin, rows + 2 * margin, accuracy, envelope, main)
    height, mz_error = leads.aligned(wide.height, np.nan_to_num(wide.mz_error), wide.spray)
    limit, spray = (values[:, margin:-margin] for values in (wide.detection_limit, wide.spray))
    return Chromatograms(
        first, height, np.nan_to_num(height) * mz_error, limit, spray, leads.scanned(rows), envelope, main
    )


def _read(
    index: PeakIndex,
    positions: list[Column],
    first: Column,
    rows: int,
    accuracy: Accuracy,
    envelope: Envelope,
    main: Column,
) -> Chromatograms:
    """The chromatograms of the peaks that have these `peak_positions`."""
    centre, lightest, heaviest = positions
    shift = accuracy.shift(centre, np.clip((first + rows / 2) / len(index.run), 0, 1)[:, None])
    reach = 1e-6 * accuracy.tolerance * centre
    low = shift * (centre - np.hypot(reach, centre - lightest + reach / 4))
    high = shift * (centre + np.hypot(reach, heaviest - centre + reach / 4))
    centre, shape = shift * centre, (len(first), rows, centre.shape[1])
    merging = index.run.merge_distance(centre)
    widest = np.minimum(low, centre - merging), np.maximum(high, centre + merging)
    hits, cell = find_cells(index, *widest, first, rows)
    inside = (hits.mz >= low.take(hits.window)) & (hits.mz <= high.take(hits.window))

    def per_cell(values: Column) -> Column:
        return np.bincount(cell, values * inside, int(np.prod(shape))).astype(float, copy=False)

    height = per_cell(hits.height)
    error = per_cell(1e6 * (hits.mz / centre.take(hits.window) - 1) * hits.height)
    # A peak is not measured, which differs from not seen, where its centroid would have merged with a
    # neighbour's, and beyond the end of the scan range.
    beside = np.flatnonzero(~inside)
    merged = cell[
        beside[
            hits.height[beside] > MERGING_HEIGHT * index.run.limits_at(hits.spectrum[beside], hits.mz[beside])
        ]
    ]
    height[merged[height[merged] == 0]] = np.nan
    height = height.reshape(shape)
    height.transpose(0, 2, 1)[~index.run.covers(centre)] = np.nan
    spectra = first[:, None] + np.arange(rows)
    limit, spray = index.run.limits_at(spectra, centre[:, :1]), index.run.spray.take(spectra, mode="clip")
    scanned = (spectra >= 0) & (spectra < len(index.run))
    return Chromatograms(first, height, error.reshape(shape), limit, spray, scanned, envelope, main)
