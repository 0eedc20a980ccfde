"""Streams a file through pyopenms and keeps its high-resolution survey spectra, as centroids."""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.run import Run
from o18jax.data.tables import Column
from o18jax.formats.files import run_name
from o18jax.formats.numerals import decimal_marks, parse_number
from o18jax.formats.spectra import centroid
from o18jax.formats.spectra.guard import check_xml, kind_of
from o18jax.formats.text import read_lines

_SCAN = re.compile(r"(?i)\b(?:scan|scanid|spectrum)=(\d{1,12})\b|^(\d{1,12})$")
_MOBILITY = re.compile(r"(?i)mobility|drift")
_SHARP_ANALYSERS = re.compile("FOURIER|ORBITRAP|TOF|CYCLOTRON|SECTOR|NULL")
_BLUNT_SCANS = re.compile(r"\b(?:IT|Q1|Q3|SQ|TQ)MS\b")
_LOW_RESOLUTION = "of too low a resolution to separate isotopes"
_RESOLUTION_CHECKS = 3  # profile spectra whose peaks are measured


class Spectrum(NamedTuple):
    mz: Column
    height: Column
    time: float
    polarity: int
    voltage: float


class _Consumer:
    """pyopenms calls the methods in camel case."""

    def __init__(self, spots: bool) -> None:
        self.spots, self.blunt_instrument, self.mobility, self.fragment_mobility = spots, False, False, False
        self.kept: list[Spectrum] = []
        self.skipped, self.profiles, self.blunt_profiles = Counter[str](), 0, 0
        self.scan_times, self.index_times = dict[int, float](), list[float]()

    def setExperimentalSettings(self, settings: Any) -> None:  # noqa: N802
        kinds = [str(analyser.getType()) for analyser in settings.getInstrument().getMassAnalyzers()]
        self.blunt_instrument = bool(kinds) and not any(_SHARP_ANALYSERS.search(kind) for kind in kinds)

    def setExpectedSize(self, *_: int) -> None:  # noqa: N802
        pass

    def consumeChromatogram(self, _: Any) -> None:  # noqa: N802
        pass

    def consumeSpectrum(self, spectrum: Any) -> None:  # noqa: N802
        time = spectrum.getRT() if spectrum.getRT() >= 0 else np.nan
        self.index_times.append(time)
        is_light = str(spectrum.getInstrumentSettings().getScanMode()).endswith(
            ("EMR", "ABSORPTION", "EMISSION")
        )
        if not is_light and (scan := _SCAN.search(spectrum.getNativeID())):
            number = int(scan[1] or scan[2])
            self.scan_times[number] = np.nan if number in self.scan_times else time  # Waters reuses numbers
        if is_light or spectrum.getMSLevel() != 1:
            self.skipped["UV" if is_light else "fragment"] += 1
            self.fragment_mobility = self.fragment_mobility or (not self.kept and _has_mobility(spectrum))
        elif reason := self._keep(spectrum, time):
            self.skipped[reason] += 1

    def _keep(self, spectrum: Any, time: float) -> str:
        unit = str(spectrum.getDriftTimeUnit())
        scan_filter = str(spectrum.getMetaValue("filter string") or "")
        self.mobility |= _has_mobility(spectrum)
        if not spectrum.isSorted():
            spectrum.sortByPosition()
        mz, height = spectrum.get_peaks()
        if self.mobility or not (height > 0).any():
            return "empty"
        flagged = str(spectrum.getType()).endswith("PROFILE")
        profile = centroid.looks_like_profile(mz, height) or (
            flagged and np.median(np.diff(mz, prepend=0)) < 0.16
        )
        if _BLUNT_SCANS.search(scan_filter) or (
            self.blunt_instrument and not scan_filter.startswith(("FTMS", "ASTMS"))
        ):
            return _LOW_RESOLUTION
        if profile and self.profiles < _RESOLUTION_CHECKS:
            self.profiles += 1
            self.blunt_profiles += centroid.is_unresolved(mz, height, True)
        if self.blunt_profiles == self.profiles if profile else centroid.is_unresolved(mz, height, False):
            return _LOW_RESOLUTION
        if profile:
            mz, height = (
                centroid.pick_over_baseline(mz, height) if self.spots else centroid.pick_peaks(spectrum)
            )
        voltage = re.search(r"cv=(-?[\d.]+)", scan_filter)
        faims = spectrum.getDriftTime() if "FAIMS" in unit else float(voltage[1]) if voltage else 0.0
        polarity = -1 if str(spectrum.getInstrumentSettings().getPolarity()).endswith("NEGATIVE") else 1
        self.kept.append(Spectrum(*_real_peaks(mz, height), time, polarity, faims))
        return ""


def read_survey(path: Path, spots: bool) -> Run:
    """With `spots`, each spectrum is a MALDI spot: it has a baseline, and needs no time."""
    kind, consumer = kind_of(path), _Consumer(spots)
    if kind == "text":
        consumer.kept.append(_read_text(path))
    else:
        check_xml(path)
        _parse(path, kind, consumer)
    if consumer.mobility or (consumer.fragment_mobility and not consumer.kept):
        raise InputError(
            f"{path}: this is ion-mobility data, which is not handled. "
            "Sum over mobility first, with msconvert's scanSumming filter."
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
    time = np.array([spectrum.time for spectrum in consumer.kept])
    if not spots and np.isnan(time).any():
        raise InputError(
            f"{path}: its spectra have no retention time. If they are MALDI spots, add --replicates."
        )
    kept = consumer.kept if spots else [consumer.kept[at] for at in np.argsort(time, kind="stable")]
    _, _, times, polarity, voltage = map(tuple, zip(*kept, strict=True))
    notes = [
        f"{path.name}: left out {n} spectra ({why})"
        for why, n in consumer.skipped.items()
        if why != "fragment"
    ]
    return replace(
        Run.from_spectra(run_name(path), [spectrum[:2] for spectrum in kept], np.array(times)),
        polarity=np.array(polarity),
        voltage=np.array(voltage),
        scan_times=consumer.scan_times,
        index_times=np.array(consumer.index_times),
        notes=tuple(notes),
    )


def _parse(path: Path, kind: str, consumer: _Consumer) -> None:
    import pyopenms

    file = pyopenms.MzMLFile() if kind == "mzML" else pyopenms.MzXMLFile()
    try:
        file.transform(str(path), consumer, True)
    except RuntimeError as error:
        cause = " ".join(str(error).replace(str(path), "").split())[:200]
        raise InputError(f"{path}: the {kind} is damaged ({cause}). Copy or convert it again.") from None


def _has_mobility(spectrum: Any) -> bool:
    if str(spectrum.getDriftTimeUnit()).endswith(("MILLISECOND", "VSSC")):
        return True
    return any(_MOBILITY.search(array.getName()) for array in spectrum.getFloatDataArrays())


def _real_peaks(mz: Column, height: Column) -> centroid.Peaks:
    real = (height > 0) & np.isfinite(height) & (mz > 0) & (mz < 1e5)
    return mz[real], height[real].astype(np.float32)


def _read_text(path: Path) -> Spectrum:
    rows: list[tuple[int, list[str]]] = []
    for place, line in enumerate(read_lines(path), 1):
        cells = re.split(r"\s*;\s*|,?\s+", line.replace('"', "").strip())
        cells = cells[0].split(",") if len(cells) == 1 else cells
        if (
            cells[0]
            and not cells[0].startswith("#")
            and (rows or (len(cells) == 2 and cells[0][0].isdigit()))
        ):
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
