"""Writes tables as text, in which an unknown value is empty and no input can run as a formula."""

import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute

from o18jax.data.tables import Column, Table, row_count, take_rows, text_column
from o18jax.executor import in_threads
from o18jax.formats.cells import for_programs, for_spreadsheets
from o18jax.formats.parquet import as_arrow

# The TSV tables are opened in spreadsheets. The CSV files are the input of other programs.
_ESCAPES = {"\t": for_spreadsheets, ",": for_programs}
_PLAIN = re.compile(r"[][\w|.:;]*", re.ASCII)  # text that needs neither quotes nor an escape
_DECIMALS = {"mass": 5, "mz": 6, "rt": 2}
_DIGITS = 7  # significant digits of any other number
_POWERS = 10.0 ** np.arange(23)  # the powers of ten that a float holds exactly
_BLOCK = 12_500  # rows


def append_table(path: Path, table: Table, separator: str = "\t") -> None:
    """Appends a table's rows to a file, after a header if the file is new."""
    blocks = [take_rows(table, slice(start, start + _BLOCK)) for start in range(0, row_count(table), _BLOCK)]
    with path.open("ab") as file:
        if file.tell() == 0:
            file.write((separator.join(_safe_text(name, separator) for name in table) + "\n").encode())
        between = pa.scalar(separator)  # Arrow imports pandas on its first conversion, so not in the threads
        for lines in in_threads(partial(_lines, separator=between), blocks):
            file.writelines([lines, b"\n"])


def _lines(table: Table, separator: Any) -> Any:
    """The rows as one buffer of text. Arrow's CSV writer cannot quote only the cells that need it."""
    cells = [_cells(name, column, separator.as_py()) for name, column in table.items()]
    lines = compute.binary_join_element_wise(*cells, separator, null_handling="replace")
    return compute.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")[0].as_buffer()


def _cells(name: str, column: Column, separator: str) -> Any:
    """A column as an Arrow array of the texts to write, with null for an unknown value."""
    if column.dtype == bool:
        return compute.if_else(pa.array(column), "True", "False")
    if column.dtype.kind == "f":
        column = _rounded(column.astype(float, copy=False), _DECIMALS.get(name))
    elif column.dtype.kind in "OU" and not _PLAIN.fullmatch("|".join(texts := column.tolist())):
        safe = {text: _safe_text(text, separator) for text in set(texts)}
        column = text_column(map(safe.get, texts))
    return as_arrow(name, column).cast(pa.string())


def _rounded(values: Column, decimals: int | None) -> Column:
    """The values rounded to so many decimals, or if that is None to `_DIGITS` significant digits."""
    if decimals is not None:
        return values.round(decimals)
    with np.errstate(divide="ignore", invalid="ignore"):
        places = (_DIGITS - 1 - np.floor(np.log10(np.abs(values)))).astype(int)
    up, down = _POWERS.take(places, mode="clip"), _POWERS.take(-places, mode="clip")
    return np.where(places < len(_POWERS), np.rint(values * up / down) * down / up, values)


def _safe_text(text: str, separator: str) -> str:
    text = _ESCAPES[separator](text)
    return '"' + text.replace('"', '""') + '"' if separator in text or '"' in text else text
