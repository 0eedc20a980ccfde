"""Where each peak of a cluster lies, and the heights found there."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.isotopes import exact_pattern
from o18jax.chemistry.label import form_amounts, form_patterns, peak_shifts
from o18jax.data.tables import Column, Table
from o18jax.extraction.index import PeakIndex

PEAKS = 10
# Daltons by which a natural peak's isotopes lie below and above its mean: 15N and 34S, and 13C.
_FINE_BELOW = np.array([0, 0.006, 0.010, 0.010, 0.010, 0.012, 0.012, 0.012, 0.012, 0.012])
_FINE_ABOVE = 0.0006 * np.arange(PEAKS)
_SHADOW = 2.0  # in limits: a weaker neighbour could hide nothing that matters
_TYPICAL_MIXTURE = form_amounts(1.0, 1.0, 0.85)


class Accuracy(NamedTuple):
    """The run's mass error in ppm, as a plane over m/z and time, and how far peaks scatter around it."""

    offset: float = 0.0
    per_mz: float = 0.0  # per 1,000 above m/z 700
    per_run: float = 0.0  # from the first spectrum to the last
    tolerance: float = 10.0

    def shift(self, mz: Column, progress: Column) -> Column:
        return np.asarray(
            1 + 1e-6 * (self.offset + self.per_mz * (mz - 700) / 1000 + self.per_run * (progress - 0.5))
        )


class Traces(NamedTuple):
    first: Column  # the spectrum of each ion's first row, which may lie before the run
    height: Column  # [ion, row, peak]
    error: Column  # ppm, times the height
    pattern: Column  # [ion, peak]


def peak_positions(ions: Table, pattern: Column) -> tuple[Column, Column, Column]:
    """The m/z [ion, peak] of each blend in a typical mixture, and of its lightest and heaviest part."""
    shifts, weight = peak_shifts(PEAKS), form_patterns(pattern) * np.array(_TYPICAL_MIXTURE)[:, None] + 1e-300
    centre = (weight * shifts).sum(axis=1) / weight.sum(axis=1)
    mass, charge = ions["mass"][:, None], ions["charge"][:, None]
    lightest = np.minimum(shifts.min(axis=0), shifts[0] - _FINE_BELOW)
    heaviest = shifts.max(axis=0) + _FINE_ABOVE
    return mz_of(mass + centre, charge), mz_of(mass + lightest, charge), mz_of(mass + heaviest, charge)


def read_traces(index: PeakIndex, ions: Table, first: Column, rows: int, accuracy: Accuracy) -> Traces:
    """Sums the centroids in each peak's window, since at high resolution a blend splits into its parts."""
    pattern = exact_pattern(ions["formula"], PEAKS)
    centre, lightest, heaviest = peak_positions(ions, pattern)
    shift = accuracy.shift(centre, np.clip((first + rows / 2) / len(index.run), 0, 1)[:, None])
    reach = 1e-6 * accuracy.tolerance * centre
    low = (shift * (centre - np.hypot(reach, centre - lightest + reach / 4))).ravel()
    high = (shift * (centre + np.hypot(reach, heaviest - centre + reach / 4))).ravel()
    centre, starts = (shift * centre).ravel(), np.repeat(first, PEAKS)
    merging = index.run.merge_distance(centre)
    hits = index.find(
        np.minimum(low, centre - merging), np.maximum(high, centre + merging), starts, starts + rows
    )

    origin = ((np.arange(len(first)) * rows - first)[:, None] * PEAKS + np.arange(PEAKS)).ravel()
    cell, shape = origin[hits.window] + hits.spectrum * PEAKS, (len(first), rows, PEAKS)
    inside = (hits.mz >= low[hits.window]) & (hits.mz <= high[hits.window])

    def per_cell(values: Column) -> Column:
        return np.bincount(cell, values * inside, int(np.prod(shape))).astype(float, copy=False)

    height = per_cell(hits.height)
    error = per_cell(hits.height * 1e6 * (hits.mz / centre[hits.window] - 1))
    # A peak is not measured, which differs from not seen, where a neighbour would have swallowed its
    # centroid, and beyond the end of the scan range.
    beside = np.flatnonzero(~inside)
    shadowed = cell[beside[hits.height[beside] > _SHADOW * index.run.limits[hits.spectrum[beside]]]]
    height[shadowed[height[shadowed] == 0]] = np.nan
    beyond = (centre < index.run.mz_range[0]) | (centre > index.run.mz_range[1])
    height = height.reshape(shape)
    height.transpose(0, 2, 1)[beyond.reshape(-1, PEAKS)] = np.nan
    return Traces(first, height, error.reshape(shape), pattern)
