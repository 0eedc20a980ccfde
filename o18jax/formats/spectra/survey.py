"""Streams a file through pyopenms and keeps its high-resolution survey spectra, as centroids."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.data.run import Run, Windows, scan_number
from o18jax.data.tables import Column
from o18jax.formats.files import run_name
from o18jax.formats.numerals import decimal_marks, parse_number
from o18jax.formats.spectra import centroid
from o18jax.formats.spectra.guard import kind_of
from o18jax.formats.spectra.openms import consumed, enum_name
from o18jax.formats.spectra.scan_windows import LEFT_OUT, declared_windows, window_sets
from o18jax.formats.text import read_lines

_ONLY_A_SCAN = re.compile(r"(?:controllerType=0 controllerNumber=1 )?scan=\d+")
_WATERS_FUNCTION = re.compile(r"\bfunction=(\d{1,4})\b")
_MOBILITY = re.compile(r"(?i)mobility|drift")
_HIGH_RESOLUTION = re.compile("FOURIER|ORBITRAP|TOF|CYCLOTRON|SECTOR|NULL")
_LOW_RESOLUTION_SCANS = re.compile(r"\b(?:IT|Q1|Q3|SQ|TQ)MS\b")
_LOW_RESOLUTION = "of too low a resolution to separate isotopes"
_RESOLUTION_CHECKS = 3  # profile spectra whose peaks are measured


class Spectrum(NamedTuple):
    mz: Column
    height: Column
    time: float
    polarity: int
    voltage: float
    windows: Windows = ()
    function: int = 0  # Waters' number for the kind of scan


class _Consumer:
    """Keeps the usable MS1 spectra of a file as centroids, and the times of all its spectra."""

    def __init__(self, spots: bool) -> None:
        self.spots = spots
        self.kept: list[Spectrum] = []
        self.skipped = Counter[str]()  # by the reason
        self.low_resolution_instrument = False
        self.mobility = self.fragment_mobility = False  # whether MS1 and other spectra have ion mobility
        self.profiles = self.unresolved_profiles = 0  # among the first few, whose peaks are measured
        self.scan_times, self.index_times = dict[int, float](), list[float]()
        self.native_times, self.scan_voltages = dict[str, float](), dict[int, float]()

    def take_settings(self, settings: Any) -> None:
        analysers = settings.getInstrument().getMassAnalyzers()
        kinds = [enum_name(analyser.getType(), "MassAnalyzer.AnalyzerType") for analyser in analysers]
        self.low_resolution_instrument = bool(kinds) and not any(
            _HIGH_RESOLUTION.search(kind) for kind in kinds
        )

    def take_spectrum(self, spectrum: Any) -> None:
        time = spectrum.getRT() if spectrum.getRT() >= 0 else np.nan
        self.index_times.append(time)
        mode = enum_name(spectrum.getInstrumentSettings().getScanMode(), "ScanMode")
        is_optical, native = mode in ("EMR", "ABSORPTION", "EMISSION"), spectrum.getNativeID()
        if not _ONLY_A_SCAN.fullmatch(native):
            self.native_times[native] = time
        if not is_optical and (number := scan_number(native)) >= 0:
            self.scan_times[number] = np.nan if number in self.scan_times else time  # Waters reuses numbers
            if self.kept and self.kept[-1].voltage:
                self.scan_voltages[number] = _faims_voltage(spectrum, _filter_of(spectrum)) or np.nan
        if is_optical or spectrum.getMSLevel() != 1:
            self.skipped["UV" if is_optical else "fragment"] += 1
            self.fragment_mobility = self.fragment_mobility or (not self.kept and _has_mobility(spectrum))
        elif reason := self._keep(spectrum, time):
            self.skipped[reason] += 1

    def _keep(self, spectrum: Any, time: float) -> str:
        """Keeps an MS1 spectrum and returns "", or returns the reason why it cannot be used."""
        settings = spectrum.getInstrumentSettings()
        scan_filter = _filter_of(spectrum)
        self.mobility |= _has_mobility(spectrum)
        if not spectrum.isSorted():
            spectrum.sortByPosition()
        mz, height = spectrum.get_peaks()
        if self.mobility or not (height > 0).any():
            return "empty"
        flagged = enum_name(spectrum.getType(), "SpectrumSettings.SpectrumType") == "PROFILE"
        profile = centroid.looks_like_profile(mz, height) or (
            flagged and np.median(np.diff(mz, prepend=0)) < 0.16
        )
        is_high_resolution = scan_filter.startswith(("FTMS", "ASTMS")) or not self.low_resolution_instrument
        if _LOW_RESOLUTION_SCANS.search(scan_filter) or not is_high_resolution:
            return _LOW_RESOLUTION
        if profile and self.profiles < _RESOLUTION_CHECKS:
            self.profiles += 1
            self.unresolved_profiles += centroid.is_unresolved(mz, height, True)
        if (
            self.unresolved_profiles == self.profiles
            if profile
            else centroid.is_unresolved(mz, height, False)
        ):
            return _LOW_RESOLUTION
        listed = [(window.begin, window.end) for window in settings.getScanWindows()]
        windows = declared_windows(listed, scan_filter, mz)
        if profile and self.spots:
            mz, height = centroid.pick_over_baseline(mz, height)
        elif profile:
            mz, height = centroid.pick_peaks(spectrum)
        polarity = -1 if enum_name(settings.getPolarity(), "IonSource.Polarity") == "NEGATIVE" else 1
        function = int(found[1]) if (found := _WATERS_FUNCTION.search(spectrum.getNativeID())) else 0
        voltage = _faims_voltage(spectrum, scan_filter)
        self.kept.append(Spectrum(*_real_peaks(mz, height), time, polarity, voltage, windows, function))
        return ""


def read_survey(path: Path, spots: bool) -> Run:
    """A file's MS1 spectra. With `spots`, each is a MALDI spot, which has a baseline and needs no time."""
    if (kind := kind_of(path)) == "text":
        consumer = _Consumer(spots)
        consumer.kept.append(_read_text(path))
    else:
        consumer = consumed(path, kind, lambda: _Consumer(spots))
    _check_usable(path, consumer)
    kept, skipped = consumer.kept, consumer.skipped
    if not spots:
        kept = _without_other_functions(sorted(kept, key=lambda spectrum: spectrum.time))
        skipped["of a further Waters function, such as MSe's high energy"] += len(consumer.kept) - len(kept)
    sets, chosen = window_sets([spectrum.windows for spectrum in kept])
    skipped["SIM scans whose windows do not recur"] += int((chosen == LEFT_OUT).sum())
    kept = [spectrum for spectrum, own in zip(kept, chosen, strict=True) if own != LEFT_OUT]
    if not kept:
        raise InputError(
            f"{path}: its MS1 scans have narrow windows that do not recur, so no ion can be followed through "
            "them. Acquire full scans too."
        )
    notes = [Note(f"left out {n} spectra ({why})") for why, n in (+skipped).items() if why != "fragment"]
    if (count := len(np.unique(chosen[chosen != LEFT_OUT]))) > 1:
        notes.append(Note(f"its MS1 scans have {count} sets of m/z windows, each followed on its own"))
    time = np.array([spectrum.time for spectrum in kept])
    return replace(
        Run.from_spectra(run_name(path), [spectrum[:2] for spectrum in kept], time),
        polarity=np.array([spectrum.polarity for spectrum in kept]),
        voltage=np.array([spectrum.voltage for spectrum in kept]),
        scan_times=consumer.scan_times,
        index_times=np.array(consumer.index_times),
        native_times=consumer.native_times,
        scan_voltages=consumer.scan_voltages,
        window_sets=sets,
        window_set=chosen[chosen != LEFT_OUT],
        notes=tuple(note.about(path.name) for note in notes),
    )


def _check_usable(path: Path, consumer: _Consumer) -> None:
    if consumer.mobility or (consumer.fragment_mobility and not consumer.kept):
        raise InputError(
            f"{path}: this is ion-mobility data, which is not handled. "
            "Sum its MS1 scans over mobility first. msconvert's scanSumming filter needs sumMs1=1 for that."
        )
    if not consumer.kept:
        if consumer.skipped[_LOW_RESOLUTION]:
            raise InputError(
                f"{path}: its MS1 spectra are {_LOW_RESOLUTION}. "
                "18O ratios need Orbitrap, FT-ICR or TOF data."
            )
        held = ", ".join(f"{count} {what}" for what, count in consumer.skipped.items()) or "no"
        raise InputError(
            f"{path}: it has no MS1 spectrum with peaks ({held} spectra). "
            "Convert the run again, keeping MS level 1."
        )
    if not any(len(spectrum.mz) for spectrum in consumer.kept):
        raise InputError(
            f"{path}: its MS1 spectra hold no peak that can be picked. "
            "Check the acquisition and the conversion."
        )
    if not consumer.spots and np.isnan([spectrum.time for spectrum in consumer.kept]).any():
        raise InputError(
            f"{path}: its spectra have no retention time. If they are MALDI spots, add --replicates."
        )


def _without_other_functions(spectra: list[Spectrum]) -> list[Spectrum]:
    """The spectra without Waters' high-energy and lock-mass scans, which converters mark as MS1."""
    first = min(spectrum.function for spectrum in spectra)
    main = [spectrum for spectrum in spectra if spectrum.function == first]
    windows = main[0].windows or ((0.0, np.inf),)

    def is_other(spectrum: Spectrum) -> bool:
        meanwhile = main[0].time - 5 <= spectrum.time <= main[-1].time + 5
        middle = np.mean(spectrum.windows) if spectrum.windows else windows[0][0]
        alike = spectrum.polarity == main[0].polarity and windows[0][0] <= middle <= windows[-1][1]
        return bool(spectrum.function != first and meanwhile and alike)

    return spectra if len(main) == len(spectra) else [one for one in spectra if not is_other(one)]


def _filter_of(spectrum: Any) -> str:
    return str(spectrum.getMetaValue("filter string") or "")


def _faims_voltage(spectrum: Any, scan_filter: str) -> float:
    if "FAIMS" in enum_name(spectrum.getDriftTimeUnit(), "DriftTimeUnit"):
        return float(spectrum.getDriftTime())
    return float(found[1]) if (found := re.search(r"cv=(-?[\d.]+)", scan_filter)) else 0.0


def _has_mobility(spectrum: Any) -> bool:
    if enum_name(spectrum.getDriftTimeUnit(), "DriftTimeUnit") in ("MILLISECOND", "VSSC"):
        return True
    return any(_MOBILITY.search(array.getName()) for array in spectrum.getFloatDataArrays())


def _real_peaks(mz: Column, height: Column) -> centroid.Peaks:
    real = (height > 0) & np.isfinite(height) & (mz > 0) & (mz < 1e5)
    return mz[real], height[real].astype(np.float32)


def _read_text(path: Path) -> Spectrum:
    """The one spectrum in a text file with columns of m/z and height."""
    rows: list[tuple[int, list[str]]] = []
    for place, line in enumerate(read_lines(path), 1):
        cells = re.split(r"\s*;\s*|,?\s+", line.replace('"', "").strip())
        cells = cells[0].split(",") if len(cells) == 1 else cells
        starts_data = len(cells) == 2 and cells[0][:1].isdigit()
        if cells[0] and not cells[0].startswith("#") and (rows or starts_data):
            rows.append((place, cells))
    try:
        values = np.array([cells for _, cells in rows], float).reshape(len(rows), 2)
    except ValueError:
        values = np.empty((len(rows), 2))
        marks = decimal_marks(cell for _, cells in rows[:2000] for cell in cells)
        for row, (place, cells) in enumerate(rows):
            try:
                values[row, 0], values[row, 1] = (parse_number(cell, marks) for cell in cells)
            except ValueError:
                raise InputError(
                    f"{path}, line {place}: expected an m/z and a height. Correct the line, or export again."
                ) from None
    values = values[np.isfinite(values).all(axis=1)]
    mz, height = values[np.argsort(values[:, 0])].T
    if centroid.looks_like_profile(mz, height) or (len(mz) > 1000 and np.quantile(np.diff(mz), 0.9) < 0.16):
        if centroid.is_unresolved(mz, height, True):
            raise InputError(f"{path}: the spectrum is {_LOW_RESOLUTION}. Acquire it in reflector mode.")
        mz, height = centroid.pick_over_baseline(mz, height)
    return Spectrum(*_real_peaks(mz, height), np.nan, 1, 0.0)
