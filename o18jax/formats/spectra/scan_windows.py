"""The m/z ranges that each scan covers: one for a full scan, and others for SIM segments or BoxCar."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from o18jax.data.run import Windows
from o18jax.data.tables import Column

_RANGE = re.compile(r"(\d+\.\d+)-(\d+\.\d+)", re.ASCII)
_SAME_EDGE = 0.5  # m/z
_FEWEST_SCANS = 5  # that must share their windows for an ion to be traced
_FULL_SCAN = 200.0  # the least m/z range of a full scan
LEFT_OUT = -1


def declared_windows(listed: Iterable[tuple[float, float]], scan_filter: str, mz: Column) -> Windows:
    """A scan's merged m/z windows, or none if those in the file cannot be trusted.

    Converters list one window for a BoxCar scan, but Thermo's filter has them all. Some converters list the
    range of the peaks instead, or a window that does not hold the peaks.
    """
    windows = [(low, high) for low, high in listed if high > low]
    if "," in scan_filter and len(boxes := _RANGE.findall(scan_filter.rpartition("[")[2])) > 1:
        windows = [(float(low), float(high)) for low, high in boxes]
    if not (windows and len(mz)) or abs(windows[0][0] - mz[0]) + abs(windows[-1][1] - mz[-1]) < 1e-3:
        return ()
    joined: list[tuple[float, float]] = []
    for low, high in sorted(windows):
        if joined and low <= joined[-1][1]:
            joined[-1] = (joined[-1][0], max(joined[-1][1], high))
        else:
            joined.append((low, high))
    inside = sum(np.searchsorted(mz, high + 2) - np.searchsorted(mz, low - 2) for low, high in joined)
    return tuple(joined) if inside >= 0.8 * len(mz) else ()


def window_sets(scans: Sequence[Windows]) -> tuple[tuple[Windows, ...], Column]:
    """The distinct sets of windows, and each scan's index among them, or `LEFT_OUT` if narrow and rare."""
    numbers, sets = dict[tuple[float, ...], int](), list[Windows]()
    for windows, _ in Counter(scans).most_common():
        if _rounded(windows) not in numbers:
            near = (at for at, known in enumerate(sets[:100]) if _alike(windows, known))
            numbers[_rounded(windows)] = next(near, len(sets))
            sets += [windows] * (numbers[_rounded(windows)] == len(sets))
    chosen = np.array([numbers[_rounded(windows)] for windows in scans])
    rare = np.bincount(chosen)[chosen] < _FEWEST_SCANS
    full = np.array([len(own) < 2 and (not own or np.ptp(own) >= _FULL_SCAN) for own in sets])[chosen]
    if (rare & full).any():  # rare wide ranges merely follow the peaks, so all full scans are pooled
        chosen[full], sets = len(sets), [*sets, ()]
    if len(scans) >= _FEWEST_SCANS:
        chosen[rare & ~full] = LEFT_OUT
    return tuple(sets), chosen


def _rounded(windows: Windows) -> tuple[float, ...]:
    return tuple(round(edge, 1) for window in windows for edge in window)


def _alike(first: Windows, second: Windows) -> bool:
    return len(first) == len(second) and np.allclose(first, second, rtol=0, atol=_SAME_EDGE)
