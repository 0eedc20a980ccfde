"""A search engine's table, row by row."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace

from o18jax.formats.table import Fields, Sheet, read_sheet


def read_rows(
    path: Path,
    what: str,
    texts: Fields,
    numbers: Fields,
    *,
    needed: Sequence[str] = (),
    overflow: bool = False,
) -> Iterator[SimpleNamespace]:
    """Each row has every field: empty or NaN where the table lacks it.

    Unless others are `needed`, the table must have the first text and the first number.
    """
    sheet = read_sheet(path, {**texts, **numbers}, what, overflow=overflow)
    sheet.require(what, *needed or (next(iter(texts)), next(iter(numbers))))
    columns = [
        *(_scans(sheet) if field == "scan" else sheet.text(field) for field in texts),
        *(sheet.numbers(field).tolist() for field in numbers),
    ]
    fields = [*texts, *numbers]
    for cells in zip(*columns, strict=True):
        yield SimpleNamespace(**dict(zip(fields, cells, strict=True)))


def _scans(sheet: Sheet) -> list[str]:
    """They may be native ids, or numbers that a spreadsheet has dressed up."""
    cells = sheet.text("scan")
    if "".join(cells).isdigit() or re.search(r"[A-Za-z=;|]", "".join(cells)):
        return cells
    return [f"{number:.0f}" if number >= 0 else "" for number in sheet.numbers("scan").tolist()]


def accessions(cell: str, separator: str) -> tuple[str, ...]:
    """Without the descriptions that some engines leave on them."""
    return tuple(name.split()[0] for name in cell.split(separator) if name.strip())
