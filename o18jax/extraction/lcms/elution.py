"""Elution peaks and their boundaries (Cui 2013), for many ions at once. Widths are in spectra."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from o18jax.data.tables import Column, expand_ranges
from o18jax.extraction.centroids.chromatograms import Chromatograms
from o18jax.models.quality import KL_FLOOR, KL_LIMIT

_VALLEY = 0.7  # a minimum splits two peaks if it is under this share of both
_LEAST_SHARE = 0.05  # a peak ends at this share of its apex: a longer tail adds more neighbours than signal
_LEAST_FITTED = 0.2  # a fitted peak ends at this share: its tail is a guess, and has most of the neighbours
_NOISE = 0.3  # the standard deviation of the noise, in detection limits
_WEAK_PEAKS = 2  # so many of an envelope's last isotope peaks say little of its pattern


class ElutionPeaks(NamedTuple):
    ion: Column  # the chromatogram that each peak lies in
    start: Column  # its first row
    stop: Column  # one past its last row
    apex: Column
    height: Column  # smoothed, at the apex

    def take(self, rows: Column) -> "ElutionPeaks":
        return ElutionPeaks(*(column[rows] for column in self))

    def distance_to(self, row: Column | int) -> Column:
        return np.asarray(np.maximum(np.maximum(self.start - row, row + 1 - self.stop), 0))


def channel_chromatograms(xics: Chromatograms, main: Column) -> Column:
    """The chromatograms [channel, ion, row] of each channel's tallest peak, from the `main_peaks` heights.

    Each is capped at twice what the isotope beside it allows, so that a stray peak makes no elution peak.
    """
    ions, pattern, tallest = np.arange(len(xics.first)), xics.envelope.pattern, xics.envelope.tallest
    allowed = 2 * (pattern[ions, tallest] / pattern[ions, tallest + 1])[:, None]
    own, beside, limit = main[:, 0], main[:, 1], xics.detection_limit
    capped = np.where(np.isnan(own), allowed / 2 * beside, np.fmin(own, allowed * (beside + limit)))
    return np.asarray(np.fmax(capped, 0))


def smoothed(signal: Column, width: float) -> Column:
    sd = max(width / 5, 0.6)
    return np.asarray(ndimage.gaussian_filter1d(signal, sd, axis=1, mode="constant", truncate=3))


def smoothed_sum(xics: Chromatograms, main: Column, width: float) -> Column:
    """The smoothed sum [ion, row] of the channels' chromatograms."""
    return smoothed(channel_chromatograms(xics, main).sum(axis=0), width)


def lower_flank(smooth: Column, reach: int) -> Column:
    """The lower of the two maxima within `reach` before and after each place on the last axis."""
    half = reach // 2
    before, after = (ndimage.maximum_filter1d(smooth, 2 * half + 1, origin=side) for side in (half, -half))
    return np.asarray(np.minimum(before, after))


def detect_peaks(smooth: Column, detection_limit: Column, width: float) -> ElutionPeaks:
    """The stretches of smoothed chromatograms [ion, row] that lie above the noise, split at deep minima."""
    rows = smooth.shape[1]
    valley = smooth < _VALLEY * lower_flank(smooth, max(round(1.5 * width), 2))
    valley[:, 1:-1] &= (smooth[:, 1:-1] <= smooth[:, :-2]) & (smooth[:, 1:-1] < smooth[:, 2:])
    inside = np.pad((smooth > _NOISE * detection_limit) & ~valley, ((0, 0), (1, 1)))
    ion, start = np.nonzero(inside[:, 1:] & ~inside[:, :-1])
    stop = np.nonzero(~inside[:, 1:] & inside[:, :-1])[1]
    if not len(ion):
        return ElutionPeaks(ion, start, stop, start, np.zeros(0))
    cells = expand_ranges(ion * rows + start, stop - start)
    values, offsets = smooth.ravel()[cells], np.cumsum(stop - start) - (stop - start)
    height = np.maximum.reduceat(values, offsets)
    apex = np.maximum.reduceat(np.where(values == np.repeat(height, stop - start), cells, 0), offsets) % rows
    tall = values >= _LEAST_SHARE * np.repeat(height, stop - start)
    start = np.minimum.reduceat(np.where(tall, cells % rows, rows), offsets)
    return ElutionPeaks(ion, start, np.maximum.reduceat(tall * (cells % rows), offsets) + 1, apex, height)


def around_apex(smooth: Column, detection_limit: Column, ceiling: float) -> ElutionPeaks:
    """The rows in which each fitted elution peak is worth reading. A clipped one needs more of its flanks."""
    top = smooth.max(axis=1, keepdims=True, initial=0)
    noise = _NOISE * detection_limit.mean(axis=1, keepdims=True)
    inside = smooth >= np.clip(noise, _LEAST_FITTED * np.minimum(top, ceiling / 2), top / 2)
    start, stop = inside.argmax(axis=1), inside.shape[1] - inside[:, ::-1].argmax(axis=1)
    peaks = ElutionPeaks(np.arange(len(top)), start, stop, smooth.argmax(axis=1), top[:, 0])
    return peaks.take(peaks.height > 0)


def widths_at_half_height(smooth: Column, peaks: ElutionPeaks) -> Column:
    row = np.arange(smooth.shape[1])
    inside = (row >= peaks.start[:, None]) & (row < peaks.stop[:, None])
    return np.asarray((inside & (smooth[peaks.ion] > peaks.height[:, None] / 2)).sum(axis=1))


def within_boundaries(xics: Chromatograms, peaks: ElutionPeaks) -> ElutionPeaks:
    """Ends each peak where its isotope pattern first leaves the apex's, by Kullback-Leibler divergence."""
    counts = peaks.stop - peaks.start
    if not len(counts):
        return peaks
    owner, row = np.repeat(np.arange(len(counts)), counts), expand_ranges(peaks.start, counts)
    own = xics.height[peaks.ion[owner], row, :-_WEAK_PEAKS].T.copy()  # [isotope, row of any elution peak]
    unknown, own, floor = np.isnan(own), np.fmax(own, 0), xics.detection_limit[peaks.ion[owner], row]
    offsets, apex = np.cumsum(counts) - counts, peaks.apex[owner]
    core = np.add.reduceat(own * (np.abs(row - apex) <= 1), offsets, axis=1) + 1e-30
    core = np.repeat(core / core.sum(axis=0), counts, axis=1)
    # A missing peak is given what the apex's pattern expects of it, up to the detection limit, and each
    # peak a floor at the noise, so that weakness alone ends no elution peak.
    size = own.sum(axis=0) / np.maximum((core * (own > 0)).sum(axis=0), 0.2)
    own = np.where(own > 0, own, np.minimum(core * size, np.where(unknown, np.inf, floor)))
    size = own.sum(axis=0)
    first, second = ((p + floor) / (size + len(own) * floor) + KL_FLOOR for p in (own, core * size))
    strays = (first * np.log(first / second)).sum(axis=0) >= np.exp(KL_LIMIT)
    start = np.maximum.reduceat(np.where(strays & (row < apex), row + 1, peaks.start[owner]), offsets)
    stop = np.minimum.reduceat(np.where(strays & (row > apex), row, peaks.stop[owner]), offsets)
    return peaks._replace(start=start, stop=stop)
