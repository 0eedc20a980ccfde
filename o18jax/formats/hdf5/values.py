"""Gives stored columns their documented types, and refuses values that cannot be right."""

from pathlib import Path

import numpy as np

from o18jax.data.clusters import MAX_CHARGE, MAX_MASS
from o18jax.data.errors import InputError
from o18jax.data.status import Status
from o18jax.data.tables import Column, text_column
from o18jax.formats.hdf5.layout import ColumnType
from o18jax.formats.hdf5.tables import Rows

_LARGEST_COUNT = 2**53
_RANGES = {
    "clusters/ions/mass": (
        np.finfo(float).tiny,
        MAX_MASS,
        f"a neutral mass between 0 and {MAX_MASS:,.0f} Da",
    ),
    "clusters/ions/charge": (-MAX_CHARGE, MAX_CHARGE, f"a charge of at most {MAX_CHARGE}, or 0 if unknown"),
    "clusters/ions/formula": (0, MAX_MASS, "the counts of C, H, N, O and S, or remove the column"),
    "clusters/ions/one_step_sites": (0, MAX_MASS, "a count of sites, or remove the column"),
}
_STATUS_COLUMNS = ("ions/status", "peptides/status", "proteins/status")


class _UnusableValueError(Exception):
    def __init__(self, values: Column, wrong: Column, expected: str) -> None:
        position = tuple(np.argwhere(wrong)[0])
        self.row, self.value, self.expected = int(position[0]), values.item(position), expected


def checked_column(values: Column, kind: ColumnType | None, place: str, rows: Rows, path: Path) -> Column:
    """Converts and checks the values that were read from these rows of the dataset at `place`."""
    try:
        converted = values if kind is None else _converted(values, kind.dtype)
        _check_range(converted, place)
    except _UnusableValueError as error:
        row = rows.start + error.row if isinstance(rows, slice) else rows[error.row]
        raise InputError(
            f"{path}: row {row} of {place} holds {repr(error.value)[:60]}. Give {error.expected}."
        ) from None
    return converted


def _converted(values: Column, dtype: type) -> Column:
    if values.dtype == (np.float32 if dtype is np.floating else dtype):
        return values
    if dtype is object:  # numbers as names; pandas turns a column of empty text into NaN
        return text_column("" if np.isnan(name) else str(name).removesuffix(".0") for name in values.tolist())
    if dtype is np.bool_:
        _require(values, (values == 0) | (values == 1), "0 or 1")
    if dtype is np.int64:
        with np.errstate(invalid="ignore"):
            numbers = values.astype(float)
            _require(values, (np.abs(numbers) <= _LARGEST_COUNT) & (numbers % 1 == 0), "a whole number")
    return values.astype(np.float64 if dtype is np.floating else dtype, copy=False)


def _check_range(values: Column, place: str) -> None:
    if place in _RANGES:
        least, most, expected = _RANGES[place]
        _require(values, (values >= least) & (values <= most), expected)
    elif place == "clusters/spectra/height":
        if (wrong := (values < 0) | (values == np.inf)).any():
            expected = "a finite height, 0 for a peak that was not seen, or NaN for one that was not measured"
            raise _UnusableValueError(values, wrong, expected)
    elif place in _STATUS_COLUMNS and (unknown := set(values.tolist()) - set(Status)):
        is_known = np.array([status not in unknown for status in values.tolist()])
        _require(values, is_known, f"one of {', '.join(Status)}")


def _require(values: Column, right: Column, expected: str) -> None:
    if not right.all():
        raise _UnusableValueError(values, ~right, expected)
