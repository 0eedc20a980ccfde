"""Gives stored columns their documented types, and refuses values that cannot be right."""

from pathlib import Path

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.ions import MAX_CHARGE, MAX_MASS
from o18jax.data.status import Status
from o18jax.data.tables import Column, text_column
from o18jax.formats.hdf5.layout import ColumnType
from o18jax.formats.hdf5.tables import Rows

_LARGEST_COUNT = 2**53
_LEAST_MASS = np.finfo(float).tiny
_RANGES = {
    "clusters/ions/mass": (_LEAST_MASS, MAX_MASS, f"a neutral mass between 0 and {MAX_MASS:,.0f} Da"),
    "clusters/ions/charge": (-MAX_CHARGE, MAX_CHARGE, f"a charge of at most {MAX_CHARGE}, or 0 if unknown"),
    "clusters/ions/formula": (0, MAX_MASS, "the counts of C, H, N, O and S, or remove the column"),
    "clusters/ions/one_step_sites": (0, MAX_MASS, "a count of sites, or remove the column"),
}
_STATUS_COLUMNS = ("ions/status", "peptides/status", "proteins/status")


def checked_column(values: Column, kind: ColumnType | None, place: str, rows: Rows, path: Path) -> Column:
    """Converts and checks the values that were read from these rows of the dataset at `place`."""

    def refuse(wrong: Column, expected: str) -> None:
        if wrong.any():
            position = tuple(np.argwhere(wrong)[0])
            row = rows.start + position[0] if isinstance(rows, slice) else rows[position[0]]
            value = repr(values.item(position))[:60]
            raise InputError(f"{path}: row {row} of {place} holds {value}. Give {expected}.")

    if kind and values.dtype != (np.float32 if kind.dtype is np.floating else kind.dtype):
        if kind.dtype is np.bool_:
            refuse((values != 0) & (values != 1), "0 or 1")
        elif kind.dtype is np.int64:
            with np.errstate(invalid="ignore"):
                numbers = values.astype(float)
                refuse((np.abs(numbers) > _LARGEST_COUNT) | (numbers % 1 != 0), "a whole number")
        values = _converted(values, kind.dtype)
    if place in _RANGES:
        least, most, expected = _RANGES[place]
        refuse(~((values >= least) & (values <= most)), expected)
    elif place == "clusters/spectra/height":
        expected = "a finite height, 0 for a peak that was not seen, or NaN for one that was not measured"
        refuse((values < 0) | (values == np.inf), expected)
    elif place in _STATUS_COLUMNS and (unknown := set(values.tolist()) - set(Status)):
        refuse(np.array([status in unknown for status in values.tolist()]), f"one of {', '.join(Status)}")
    return values


def _converted(values: Column, dtype: type) -> Column:
    if dtype is object:  # numbers as names; pandas turns a column of empty text into NaN
        return text_column("" if np.isnan(name) else str(name).removesuffix(".0") for name in values.tolist())
    return values.astype(np.float64 if dtype is np.floating else dtype, copy=False)
