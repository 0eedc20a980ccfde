"""Which elution peak is the target's. Widths are in spectra."""

import numpy as np
from scipy import ndimage

from o18jax.data.run import Run
from o18jax.data.tables import Column, best_in_group
from o18jax.extraction import elution
from o18jax.extraction.elution import ElutionPeaks
from o18jax.extraction.windows import Chromatograms

_KEPT_WIDTHS = 2.5  # how far from the apex spectra are used
_FURTHEST_WIDTHS = 1.5  # from an identification to the edge of its elution peak
_IDENTIFIED_SD = 0.55  # in widths: how far from its apex an ion is fragmented
_SHARPENING = 0.4  # the share of a broad average that is taken away, to make shoulders stand out
_NO_PEAK = 0.05  # the odds that the ion is on a slope, with no shoulder of its own
_SAME_SHARE = 0.07  # by which a channel may differ between two parts of one elution peak


def choose_peaks(
    run: Run, xics: Chromatograms, centre: int | None, width: float, tolerance: float
) -> tuple[ElutionPeaks, Column]:
    """The peak of each ion that was identified at the row `centre`, or without that every peak that stands
    clear of the noise. Also gives scores, to choose between several peaks of one ion."""
    limit, spray = (values.take(xics.spectra, mode="clip") for values in (run.limits, run.spray))
    height = xics.main_peaks(xics.height)
    steady = height / spray
    peaks = elution.detect_peaks(elution.both_channels(steady, xics.envelope, limit, width), limit, width)
    if centre is None:
        peaks = peaks.take(peaks.height > 2 * limit[peaks.ion, peaks.apex])
        score = peaks.height
    else:
        # A centroid that lies to one side of its window is partly another ion's.
        aside = 3 * xics.main_peaks(xics.error) / (tolerance * height + 1e-30)
        traces = elution.channel_chromatograms(steady / (1 + aside**2), xics.envelope, limit)
        channels = np.array([elution.smoothed(trace, 1.2 * width) for trace in traces])
        apex, score = _likeliest_apex(channels, centre, width)
        peaks = peaks.take(best_in_group(peaks.ion, -peaks.distance_to(apex[peaks.ion])))
        peaks = peaks.take(peaks.distance_to(centre) < _FURTHEST_WIDTHS * width)
        apex, score = apex[peaks.ion].clip(peaks.start, peaks.stop - 1), score[peaks.ion]
        # A ripple on the tail of the ion's own peak has the ratio of its top.
        near, top = channels[:, peaks.ion, apex], channels[:, peaks.ion, peaks.apex]
        expected = top * near.sum(axis=0) / (top.sum(axis=0) + 1e-30)
        allowed = _SAME_SHARE * expected.min(axis=0) + limit[peaks.ion, apex] / 4
        ripple = (np.abs(near - expected)[0] < allowed) & (top.sum(axis=0) > near.sum(axis=0))
        peaks = peaks._replace(apex=np.where(ripple, peaks.apex, apex))
    kept = round(_KEPT_WIDTHS * width)
    start, stop = np.maximum(peaks.start, peaks.apex - kept), np.minimum(peaks.stop, peaks.apex + kept + 1)
    return peaks._replace(start=start, stop=stop), score


def fixed_windows(smooth: Column, centre: int | None, width: float) -> ElutionPeaks:
    """Around the row `centre`, or without that around each ion's tallest row."""
    ion, reach, row = np.arange(len(smooth)), round(1.5 * width), np.arange(smooth.shape[1])
    middle = smooth.argmax(axis=1) if centre is None else np.full(len(ion), centre)
    start, stop = np.maximum(middle - reach, 0), np.minimum(middle + reach + 1, smooth.shape[1])
    apex = (smooth * (row >= start[:, None]) * (row < stop[:, None])).argmax(axis=1)
    return ElutionPeaks(ion, start, stop, apex, smooth[ion, apex]).take(
        (apex >= start) & (smooth[ion, apex] > 0)
    )


def _likeliest_apex(channels: Column, centre: int, width: float) -> tuple[Column, Column]:
    """A shoulder counts as a peak. Height counts for less than nearness, and for more if it is in both
    channels: the tallest peak nearby is often another ion's."""
    sharpened = channels - _SHARPENING * np.array([elution.smoothed(one, 3 * width) for one in channels])
    peaking = ((sharpened >= ndimage.maximum_filter1d(sharpened, 3, axis=2)) & (sharpened > 0)).any(axis=0)
    late = (np.arange(channels.shape[2]) - centre) / (_IDENTIFIED_SD * width)
    nearness, root = (1 + late**2 / 4) ** -2.5, np.sqrt(channels).sum(axis=0)  # Student's t
    apex = (root * nearness * np.where(peaking, 1, _NO_PEAK)).argmax(axis=1)
    return apex, root[np.arange(len(apex)), apex] ** 2 * np.sqrt(nearness[apex])
