"""The centroided survey spectra of one run."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy  # which loads `scipy.ndimage` on first use

from o18jax.data.notes import Note
from o18jax.data.tables import Column, Ragged, Table, offsets_from

_LIMIT_QUANTILE = 0.01
_PEAKS_IN_RANGE, _MOST_RANGES = 1500, 12  # the ranges of m/z that each get a detection limit of their own
_SPRAY_PEAKS = 300
_WIDEST_MERGE = 3e-5  # times m/z to the power 1.25: 150 ppm at m/z 700
_SCAN = re.compile(r"(?i)\b(?:scan|scanid|spectrum)=(\d{1,12})\b|^(\d{1,12})$", re.ASCII)

Windows = tuple[tuple[float, float], ...]  # the m/z ranges of one scan, ascending; none if it declares none


def scan_number(native_id: str) -> int:
    """The scan number in a native id, or -1 if it has none."""
    found = _SCAN.search(native_id)
    return int(found[1] or found[2]) if found else -1


@dataclass(frozen=True)
class Run:
    name: str
    peaks: Ragged  # per spectrum, in time order: `mz` ascending, `height` above zero
    time: Column  # seconds; NaN where the spectra have none
    polarity: Column  # +1 or -1
    voltage: Column  # FAIMS compensation voltage, or 0
    scan_times: dict[int, float] = field(default_factory=dict)  # by scan number, fragment scans too
    index_times: Column = field(default_factory=lambda: np.zeros(0))  # by position in the file
    native_times: dict[str, float] = field(default_factory=dict)  # where a scan number is not the whole id
    scan_voltages: dict[int, float] = field(default_factory=dict)  # of the FAIMS scans, by scan number
    window_sets: tuple[Windows, ...] = ((),)  # the distinct sets of scan windows
    window_set: Column | None = None  # each spectrum's index in `window_sets`; None means 0
    notes: tuple[Note, ...] = ()

    @classmethod
    def from_spectra(cls, name: str, spectra: Sequence[tuple[Column, Column]], time: Column) -> "Run":
        """Makes a run in positive mode from each spectrum's m/z values and heights."""
        rows: Table = {
            "mz": np.concatenate([mz for mz, _ in spectra], dtype=np.float64),
            "height": np.concatenate([height for _, height in spectra], dtype=np.float32),
        }
        peaks = Ragged(offsets_from(np.array([len(mz) for mz, _ in spectra])), rows)
        return cls(name, peaks, time, np.ones(len(time), int), np.zeros(len(time)))

    def __len__(self) -> int:
        return len(self.time)

    def take(self, spectra: Column) -> "Run":
        return replace(
            self,
            peaks=self.peaks.take(spectra),
            time=self.time[spectra],
            polarity=self.polarity[spectra],
            voltage=self.voltage[spectra],
            window_set=None if self.window_set is None else self.window_set[spectra],
        )

    def streams(self) -> list["Run"]:
        """The run split by polarity, FAIMS voltage and scan windows, so that chromatograms are smooth."""
        sets = np.zeros(len(self)) if self.window_set is None else self.window_set
        modes = np.column_stack([self.polarity, self.voltage, sets])
        kinds, kind = np.unique(modes, axis=0, return_inverse=True)
        if len(kinds) == 1:
            return [self]
        return [self.take(np.flatnonzero(kind == k)) for k in range(len(kinds))]

    @cached_property
    def limits(self) -> Column:
        """Each spectrum's detection limit: about its weakest peak."""
        limits = np.full(len(self), np.nan)
        for spectrum, heights in enumerate(np.split(self.peaks.rows["height"], self.peaks.offsets[1:-1])):
            if len(heights):
                rank = int(_LIMIT_QUANTILE * len(heights))
                limits[spectrum] = np.partition(heights, rank)[rank]
        # The weakest of a few peaks may be far above the detection limit, so sparse spectra get the run's.
        sparse = self.peaks.counts < 30
        if np.isfinite(limits).any():
            usual = np.nanquantile(limits, 0.05) if sparse.all() else np.median(limits[~sparse])
            limits[sparse] = np.fmin(limits[sparse], usual)
        return np.where(np.isnan(limits), 1.0, limits)

    def limits_at(self, spectra: Column, mz: Column) -> Column:
        """The detection limit in these spectra at these m/z.

        An Orbitrap's noise rises with m/z, and so does it.
        """
        return np.asarray(self.limits.take(spectra, mode="clip") * np.interp(mz, *self._limit_by_mz))

    @cached_property
    def _limit_by_mz(self) -> tuple[Column, Column]:
        """Some m/z, and the weak peaks' height there as a multiple of their spectrum's `limits`."""
        spectra = np.arange(0, len(self), len(self) // 100 + 1)
        some = self.peaks.take(spectra)
        mz, level = some.rows["mz"], some.rows["height"] / self.limits[spectra].repeat(some.counts)
        if (count := min(len(mz) // _PEAKS_IN_RANGE, _MOST_RANGES)) < 3:
            return np.zeros(1), np.ones(1)
        ranges = np.array_split(np.argsort(mz), count)
        # The very weakest peaks set the scale. Some are artefacts beside tall ones, so the next set the
        # shape.
        weakest, weak = np.array([np.quantile(level[rows], [_LIMIT_QUANTILE, 0.05]) for rows in ranges]).T
        return np.array([np.median(mz[rows]) for rows in ranges]), weak * (weakest / weak).max()

    @cached_property
    def spray(self) -> Column:
        """Each spectrum's spray fluctuation: its tall peaks' level over that of the spectra around it."""
        spectra, level = np.split(self.peaks.rows["height"], self.peaks.offsets[1:-1]), np.zeros(len(self))
        count = min(int(np.median(self.peaks.counts)) // 3, _SPRAY_PEAKS)
        if count < _SPRAY_PEAKS // 10:  # so few peaks would show their own elution, and not the spray
            return np.ones(len(self))
        for spectrum, heights in enumerate(spectra):
            tallest = np.partition(np.append(heights, np.full(count, self.limits[spectrum])), -count)[-count:]
            level[spectrum] = np.log(tallest).mean()
        median = scipy.ndimage.median_filter(level, 5, mode="mirror")
        usual = scipy.ndimage.gaussian_filter1d(median, 1.5, mode="nearest")
        return np.asarray(np.exp(level - usual))

    def covers(self, mz: Column) -> Column:
        """Whether the scans of this stream measure these m/z."""
        return np.asarray(np.searchsorted(self._window_edges, mz) % 2 == 1)

    @cached_property
    def _window_edges(self) -> Column:
        declared = self.window_sets[0 if self.window_set is None else self.window_set[0]]
        return np.ravel(declared or self._seen_range())

    def _seen_range(self) -> tuple[float, float]:
        """The scan range as the peaks suggest it. An end is open unless many peaks lie close to it."""
        mz = self.peaks.rows["mz"]
        low, high = mz.min(initial=np.inf), mz.max(initial=0)
        # Peaks crowd up to the end of a scan range, but thin out where the sample merely has no more.
        crowd = 10 + len(self) / 4
        cut_below, cut_above = (mz < low + 2).sum() > crowd, (mz > high - 2).sum() > crowd
        return (low - 0.05 if cut_below else 0.0), (high + 0.05 if cut_above else np.inf)

    @cached_property
    def _closest_spacing(self) -> float:
        rows = self.peaks.take(np.arange(0, len(self), len(self) // 200 + 1)).rows
        spacing = np.diff(rows["mz"]) / rows["mz"][1:] ** 1.25
        spacing = spacing[(spacing > 0) & (spacing < _WIDEST_MERGE)]
        return float(np.quantile(spacing, 0.02)) if len(spacing) >= 50 else 0.0

    def merge_distance(self, mz: Column) -> Column:
        """The m/z distance within which two peaks become one centroid, at each of these m/z."""
        return np.asarray(self._closest_spacing * mz**1.25)  # between a TOF's power and an Orbitrap's
