"""Writes tables as text. An unknown value is empty, and text from input stays text in a spreadsheet."""

import re
from pathlib import Path

from o18jax.data.tables import Column, Table, format_numbers, row_count

_FORMULA = re.compile(r"""\s*(?:[=@]|[+-](?![\d.]*$))""")
_PLAIN = re.compile(r"[][\w|.:]*", re.ASCII)
_BREAKS = str.maketrans("\t\r\n\0", "    ")
_DIGITS = {"mass": ".5f", "mz": ".6f", "rt": ".2f"}
_BLOCK = 20_000


def append_table(path: Path, table: Table, separator: str = "\t") -> None:
    """The header goes only into a new file."""
    with path.open("a", encoding="utf-8", errors="replace", newline="") as file:
        if file.tell() == 0:
            file.write(separator.join(table) + "\n")
        for start in range(0, row_count(table), _BLOCK):
            columns = [
                _cells(name, column[start : start + _BLOCK], separator) for name, column in table.items()
            ]
            file.writelines(separator.join(row) + "\n" for row in zip(*columns, strict=True))


def _cells(name: str, column: Column, separator: str) -> list[str]:
    if column.dtype.kind == "f":
        return format_numbers(column, _DIGITS.get(name, ".7g"), "")
    values = column.tolist()
    if column.dtype.kind in "iu":
        return [str(value) if value or name != "charge" else "" for value in values]
    if column.dtype == object and _PLAIN.fullmatch("|".join(values)):
        return list(values)
    safe = {value: _safe_text(str(value), separator) for value in set(values)}
    return [safe[value] for value in values]


def _safe_text(text: str, separator: str) -> str:
    text = text.translate(_BREAKS)
    if _FORMULA.match(text):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if separator in text or '"' in text else text
