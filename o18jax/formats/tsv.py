"""Writes tables as text, in which an unknown value is empty and no input can run as a formula."""

import re
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from o18jax.data.tables import Column, Table, few_objects, row_count, take_rows, text_column
from o18jax.executor import in_threads
from o18jax.formats.cells import for_programs, for_spreadsheets

# The TSV tables are opened in spreadsheets. The CSV files are the input of other programs.
_ESCAPES = {"\t": for_spreadsheets, ",": for_programs}
_PLAIN = re.compile(r"[][\w|.:;]*", re.ASCII)
_DECIMALS = {"mass": 5, "mz": 6, "rt": 2}
_DIGITS = 7  # of any other number
_POWERS = 10.0 ** np.arange(23)  # all that are exact
_BLOCK = 12_500


def append_table(path: Path, table: Table, separator: str = "\t") -> None:
    """The header goes only into a new file."""
    import_module("pyarrow.compute")  # not from several threads at once
    blocks = [take_rows(table, slice(start, start + _BLOCK)) for start in range(0, row_count(table), _BLOCK)]
    with path.open("ab") as file:
        if file.tell() == 0:
            file.write((separator.join(table) + "\n").encode())
        file.writelines(in_threads(partial(_lines, separator=separator), blocks))


def _lines(table: Table, separator: str) -> Any:
    """Arrow's CSV writer would put quotes around all text or none, so its kernels join the cells."""
    from pyarrow import compute

    from o18jax.formats.arrow import as_arrow

    between, end, empty = as_arrow(text_column([separator, "\n", ""]))
    cells = [as_arrow(*_prepared(name, column, separator)).cast("string") for name, column in table.items()]
    cells[-1] = compute.binary_join_element_wise(cells[-1], empty, end, null_handling="replace")
    _, offsets, text = compute.binary_join_element_wise(*cells, between, null_handling="replace").buffers()
    return text[: np.frombuffer(offsets, np.int32)[row_count(table)]]


def _prepared(name: str, column: Column, separator: str) -> tuple[Column, Column | None]:
    """The values as they are to read, and those that are unknown."""
    if column.dtype.kind == "f":
        return _rounded(column.astype(float, copy=False), _DECIMALS.get(name)), None
    if column.dtype.kind in "iu":
        return column, (column == 0) if name == "charge" else None
    if column.dtype == bool:
        return text_column(["False", "True"])[column.astype(int)], None
    texts, which = few_objects(column) or (column, slice(None))
    if _PLAIN.fullmatch("|".join(texts.tolist())):
        return column, None
    safe = {text: _safe_text(text, separator) for text in set(texts.tolist())}
    return text_column(map(safe.get, texts.tolist()))[which], None


def _rounded(values: Column, decimals: int | None) -> Column:
    """To the floats whose shortest spelling has so many decimals, or else `_DIGITS` digits."""
    if decimals is not None:
        return values.round(decimals)
    with np.errstate(divide="ignore", invalid="ignore"):
        places = (_DIGITS - 1 - np.floor(np.log10(np.abs(values)))).astype(int)
    up, down = _POWERS.take(places, mode="clip"), _POWERS.take(-places, mode="clip")
    return np.where(places < len(_POWERS), np.rint(values * up / down) * down / up, values)


def _safe_text(text: str, separator: str) -> str:
    text = _ESCAPES[separator](text)
    return '"' + text.replace('"', '""') + '"' if separator in text or '"' in text else text
