"""A store that was not written by this job, and so may be old, edited or damaged."""

import json
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.errors import InputError
from o18jax.data.ions import describe_ions
from o18jax.data.labelling import checked_label
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Table, row_count, widen
from o18jax.formats.hdf5.attributes import read_attribute
from o18jax.formats.hdf5.calibrations import read_calibrations
from o18jax.formats.hdf5.errors import attributed_to
from o18jax.formats.hdf5.layout import TABLES
from o18jax.formats.hdf5.store import Store
from o18jax.formats.hdf5.structure import require_table
from o18jax.formats.hdf5.tables import ALL_ROWS, Rows
from o18jax.formats.hdf5.values import checked_column

_NOT_IN_FORMAT_1 = {
    "contaminant": np.array(False),
    "deamidated": np.array(False),
    "odd_isotopes": np.array(False),
    "one_step_sites": np.array(0),
    "identified": np.array("", object),
}


class CheckedStore(Store):
    def __init__(self, file: h5py.File, path: Path, format_version: int) -> None:
        super().__init__(file, path)
        self.format_version = format_version
        self.provenance = self._read_provenance()
        if (label := read_attribute(file, "label", path)) is not None:
            with attributed_to(path, "its attributes"):
                self._label = checked_label(label).name

    @cached_property
    def calibration(self) -> dict[str, Calibration]:
        return read_calibrations(self.file, self.path)

    @cached_property
    def _derivable(self) -> tuple[str, ...]:
        """The columns of clusters/ions that need not be stored."""
        return tuple(describe_ions(0, checked_label(self.label)))

    @property
    def version(self) -> str:
        return str((self._read_json("versions") or {}).get("o18jax", "(version unknown)"))

    def settings(self) -> FitSettings:
        if (stored := self._read_json("settings")) is None:
            raise InputError(f"{self.path}: the attribute settings is missing. Fit the file again.")
        try:
            with attributed_to(self.path, "the attribute settings"):
                return FitSettings(**stored)
        except TypeError as error:
            raise InputError(
                f"{self.path}: the attribute settings cannot be used ({error}). Fit the file again."
            ) from None

    def table(self, name: str, rows: Rows = ALL_ROWS, columns: tuple[str, ...] | None = None) -> Table:
        """Some rows of a table, in their documented types and with the columns that can be derived."""
        if name in ("peptides", "proteins"):
            require_table(self, name)
        if isinstance(rows, slice):
            rows = slice(*rows.indices(self.rows(name)))
        table = self._checked_table(name, rows, columns)
        if name == "clusters/ions":
            return table | self._derived_ions(rows, [c for c in columns or self._derivable if c not in table])
        if name == "clusters/spectra" and columns is None:
            return _completed_spectra(table)
        return table

    def _checked_table(self, name: str, rows: Rows, columns: tuple[str, ...] | None) -> Table:
        types = TABLES[name].types if name in TABLES else {}
        return {
            column: checked_column(values, types.get(column), f"{name}/{column}", rows, self.path)
            for column, values in super().table(name, rows, columns).items()
        }

    def _derived_ions(self, rows: Rows, missing: list[str]) -> Table:
        """The missing columns of clusters/ions, as far as they have a default or follow from the others."""
        if not (missing := [name for name in missing if name in self._derivable]):
            return {}
        numbers = np.arange(rows.start, rows.stop) if isinstance(rows, slice) else rows
        if self.format_version == 1 and all(name in _NOT_IN_FORMAT_1 for name in missing):
            return {name: _NOT_IN_FORMAT_1[name].repeat(len(numbers)) for name in missing}
        stored = self._checked_table("clusters/ions", rows, ("cluster", "sequence", "mass"))
        given = {"cluster": numbers} | stored
        with attributed_to(self.path, "clusters/ions"):
            described = describe_ions(row_count(given), checked_label(self.label), **given)
        return {name: described[name] for name in missing}

    def _read_json(self, name: str) -> dict[str, Any] | None:
        if (text := read_attribute(self.file, name, self.path)) is None:
            return None
        try:
            value = json.loads(text)
        except (TypeError, ValueError, RecursionError):
            value = None
        if not isinstance(value, dict):
            raise InputError(
                f"{self.path}: the attribute {name} is not a JSON object. Correct it, or make the file again."
            )
        return value

    def _read_provenance(self) -> dict[str, Any]:
        provenance = self._read_json("provenance") or {}
        for key, empty in (("inputs", list), ("notes", list), ("runs", dict)):
            provenance.setdefault(key, empty())
        for key, value in provenance.items():
            if expected := _unmet_in_provenance(key, value):
                raise InputError(
                    f"{self.path}: in the attribute provenance, {key} must be {expected}. "
                    "Correct it, or remove it."
                )
        return provenance


def _unmet_in_provenance(key: str, value: Any) -> str | None:
    """What an entry of the provenance should hold instead, or None if it is right."""
    if key in ("inputs", "notes", "cohort_notes", "summary_notes", "covariates"):
        is_met = isinstance(value, list) and all(isinstance(line, str) for line in value)
        return None if is_met else "a list of texts"
    if key in ("runs", "extraction") and not isinstance(value, dict):
        return "a JSON object"
    if key == "runs" and not all(
        isinstance(run, dict) and isinstance(run.get("spectra"), Real) for run in value.values()
    ):
        return "each run's figures, with its count of spectra"
    return None


def _completed_spectra(spectra: Table) -> Table:
    """Widens all per-peak columns to the width of the heights, and adds a missing `neighbours_sd` as 0."""
    peaks = spectra["height"].shape[1]
    for name in spectra.keys() & {"mz_error", "neighbours", "neighbours_sd"}:
        spectra[name] = widen(spectra[name], peaks)
    if "neighbours" in spectra and "neighbours_sd" not in spectra:
        spectra["neighbours_sd"] = np.zeros_like(spectra["neighbours"])
    return spectra
