"""Picks the elution peaks that belong to each target. Widths are in spectra."""

import numpy as np
from scipy import ndimage

from o18jax.data.tables import Column, best_in_group
from o18jax.extraction.centroids.chromatograms import Chromatograms
from o18jax.extraction.lcms import elution
from o18jax.extraction.lcms.elution import ElutionPeaks

_KEPT_WIDTHS = 2.5  # spectra are used up to so many peak widths from the apex
_FURTHEST_WIDTHS = 1.5  # the most peak widths between an identification and the edge of its elution peak
_IDENTIFIED_SD = 0.55  # the standard deviation of an identification's time around the apex, in widths
_SHARPENING = 0.4  # the share of a broad average that is taken away, to make shoulders stand out
_NO_PEAK = 0.05  # the odds that the ion is on a slope, with no shoulder of its own
_SAME_SHARE = 0.07  # the share by which a channel may differ between two parts of one elution peak


def at_identification(xics: Chromatograms, centre: int, width: float, tolerance: float) -> ElutionPeaks:
    """The elution peak of each ion that was identified in the row `centre`, if it has one near that row.

    The heights are discounted by the distance from `centre`, so that they rank several matches of one ion.
    """
    height = xics.main_peaks(xics.height)
    steady = height / xics.spray
    peaks = elution.detect_peaks(elution.smoothed_sum(xics, steady, width), xics.detection_limit, width)
    # A centroid that lies to one side of its window is partly another ion's.
    aside = 3 * xics.main_peaks(xics.error) / (tolerance * height + 1e-30)
    traces = elution.channel_chromatograms(xics, steady / (1 + aside**2))
    channels = np.array([elution.smoothed(trace, 1.2 * width) for trace in traces])
    apex, score = _likeliest_apex(channels, centre, width)
    peaks = peaks.take(best_in_group(peaks.ion, -peaks.distance_to(apex[peaks.ion])))
    peaks = peaks.take(peaks.distance_to(centre) < _FURTHEST_WIDTHS * width)
    apex = apex[peaks.ion].clip(peaks.start, peaks.stop - 1)
    # A ripple on the tail of the ion's own peak has the same ratio of channels as that peak's top.
    near, top = channels[:, peaks.ion, apex], channels[:, peaks.ion, peaks.apex]
    expected = top * near.sum(axis=0) / (top.sum(axis=0) + 1e-30)
    allowed = _SAME_SHARE * expected.min(axis=0) + xics.detection_limit[peaks.ion, apex] / 4
    ripple = (np.abs(near - expected).max(axis=0) < allowed) & (top.sum(axis=0) > near.sum(axis=0))
    return _trimmed(peaks._replace(apex=np.where(ripple, peaks.apex, apex), height=score[peaks.ion]), width)


def _trimmed(peaks: ElutionPeaks, width: float) -> ElutionPeaks:
    kept = round(_KEPT_WIDTHS * width)
    start, stop = np.maximum(peaks.start, peaks.apex - kept), np.minimum(peaks.stop, peaks.apex + kept + 1)
    return peaks._replace(start=start, stop=stop)


def fixed_windows(smooth: Column, centre: int, width: float) -> ElutionPeaks:
    """Windows of three peak widths around the row `centre`."""
    ion, reach, row = np.arange(len(smooth)), round(1.5 * width), np.arange(smooth.shape[1])
    middle = np.full(len(ion), centre)
    start, stop = np.maximum(middle - reach, 0), np.minimum(middle + reach + 1, smooth.shape[1])
    apex = (smooth * (row >= start[:, None]) * (row < stop[:, None])).argmax(axis=1)
    peaks = ElutionPeaks(ion, start, stop, apex, smooth[ion, apex])
    return peaks.take((apex >= start) & (peaks.height > 0))


def _likeliest_apex(channels: Column, centre: int, width: float) -> tuple[Column, Column]:
    """The row of each ion's likeliest apex or shoulder, and its height discounted by distance from `centre`.

    The tallest peak nearby is often another ion's, so nearness and a signal in both channels count for more.
    """
    sharpened = channels - _SHARPENING * np.array([elution.smoothed(one, 3 * width) for one in channels])
    peaking = ((sharpened >= ndimage.maximum_filter1d(sharpened, 3, axis=2)) & (sharpened > 0)).any(axis=0)
    late = (np.arange(channels.shape[2]) - centre) / (_IDENTIFIED_SD * width)
    nearness, root = (1 + late**2 / 4) ** -2.5, np.sqrt(channels).sum(axis=0)  # Student's t
    apex = (root * nearness * np.where(peaking, 1, _NO_PEAK)).argmax(axis=1)
    return apex, root[np.arange(len(apex)), apex] ** 2 * np.sqrt(nearness[apex])
