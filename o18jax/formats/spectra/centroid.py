"""Tells profile spectra from centroided ones, and picks the peaks of profiles."""

from typing import Any

import numpy as np
import pyopenms
import scipy  # which loads its slow subpackages on first use

from o18jax.data.spread import SD_PER_MAD
from o18jax.data.tables import Column

Peaks = tuple[Column, Column]

_BASELINE_WINDOW = 25.0  # Da: several isotope clusters wide
_NOISE_DEVIATIONS = 3.0
_WIDEST_PEAK = 0.7  # m/z at half height; wider peaks hide their isotopes


def looks_like_profile(mz: Column, height: Column) -> bool:
    """Whether the tallest peaks consist of evenly spaced points. A file's own flag is often wrong."""
    if len(mz) < 7:
        return False
    inner = np.flatnonzero((height[2:-2] >= height[1:-3]) & (height[2:-2] > height[3:-1])) + 2
    tops = inner[np.argsort(height[inner])[-15:]]
    before, after, least = tops - 1, tops + 1, max(0.6 * len(tops), 1)
    left = mz[tops] - mz[before]
    if np.count_nonzero(left < 0.16) < least:  # most centroids are told by this alone
        return False
    even = (np.abs(mz[after] - mz[tops] - left) < 0.2 * left) & (left < 0.16)
    shoulders = np.minimum(height[before], height[after]) > 0.05 * height[tops]
    return bool(np.count_nonzero(even & shoulders) >= least)


def peak_width(mz: Column, height: Column) -> float:
    """The median width at half height of the tallest peaks, in m/z."""
    rest, widths = height - np.median(height), list[float]()
    tallest = rest.max()
    while len(widths) < 9 and rest[top := int(rest.argmax())] > max(0.05 * tallest, 0):
        # Measured at 3/4 of the height, above where neighbours merge. There a Gaussian has 0.64 of its FWHM.
        low = np.concatenate([[-1], np.flatnonzero(height < height[top] - rest[top] / 4), [len(mz)]])
        left, right = low[np.searchsorted(low, top) - 1] + 1, low[np.searchsorted(low, top)] - 1
        step = np.diff(mz[max(top - 1, 0) : top + 2]).min(initial=np.inf)
        widths.append((mz[right] - mz[left] + step) / 0.64)
        rest[np.abs(mz - mz[top]) <= 3 * widths[-1]] = 0
    return float(np.median(widths)) if widths else 0.0


def is_unresolved(mz: Column, height: Column, profile: bool) -> bool:
    """Whether isotopes are unresolved: by a profile's wide peaks, or by centroids on a coarse grid."""
    if profile:
        return peak_width(mz, height) > _WIDEST_PEAK
    gaps = mz[1:] - mz[:-1]
    if len(mz) > 500 and gaps.min() > 0.45 and np.mean(np.abs(gaps - 0.8) < 0.15) > 0.05:
        return True
    return len(mz) > 20 and all(abs(tenths - round(tenths, 0)) < 2e-3 for tenths in 10 * mz)


def pick_peaks(spectrum: Any) -> Peaks:
    picked = pyopenms.MSSpectrum()
    pyopenms.PeakPickerHiRes().pick(spectrum, picked)
    peaks: Peaks = picked.get_peaks()
    return peaks


def pick_over_baseline(mz: Column, height: Column) -> Peaks:
    """The peaks of a MALDI profile: the smoothed maxima that stand clear of the noise, less the baseline.

    The baseline is the middle of the noise. The noise's lower edge would add a constant to every peak,
    which in a weak cluster would look like label.
    """
    points = peak_width(mz, height) / np.diff(mz)[min(int(height.argmax()), len(mz) - 2)].clip(1e-9)
    smooth = scipy.ndimage.gaussian_filter1d(height.astype(float), float(np.clip(points / 5, 0.5, 20)))
    count = int(np.clip(np.ptp(mz) / _BASELINE_WINDOW, 1, max(len(mz) // 50, 1)))
    centres = [window.mean() for window in np.array_split(mz, count)]
    levels = [_quiet_level(window) for window in np.array_split(smooth, count)]
    baseline = scipy.interpolate.make_interp_spline(centres, levels, k=1)(mz) if count > 1 else levels[0]
    above = smooth - baseline
    below = [np.median(-w[w <= 0]) if (w <= 0).any() else 0.0 for w in np.array_split(above, count)]
    least = np.maximum(_NOISE_DEVIATIONS * SD_PER_MAD * np.interp(mz, centres, below), 1e-5 * above.max())
    tops = scipy.signal.find_peaks(above, height=least, prominence=least / 2, wlen=int(20 * points) + 11)[0]
    before, top, after = above[tops - 1], above[tops], above[tops + 1]
    vertex = (after - before) / np.maximum(2 * (2 * top - before - after), 1e-12)
    return np.interp(tops + vertex, np.arange(len(mz)), mz), top


def _quiet_level(window: Column) -> float:
    """The median of the points that are not in peaks."""
    low, middle = np.quantile(window, [0.1, 0.4])
    return float(np.median(window[window <= middle + 3 * (middle - low)]))
