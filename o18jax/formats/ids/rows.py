"""A search engine's table, row by row."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from o18jax.data.tables import Column
from o18jax.formats.table import Fields, Sheet, read_sheet

RANK_NAMES = (
    *("rank", "hitrank", "psmrank", "matchrank", "peptiderank", "peprank", "searchenginerank"),
    *("combinedpvaluerank", "resevrank", "xcorrrank", "scorerank", "candidaterank"),
)


@dataclass(frozen=True)
class Rows:
    """Each row has every field: empty or NaN where the table lacks it."""

    sheet: Sheet
    texts: Fields
    numbers: Fields

    def __iter__(self) -> Iterator[SimpleNamespace]:
        sheet, fields = self.sheet, [*self.texts, *self.numbers]
        columns = [
            *(_scans(sheet) if field == "scan" else sheet.text(field) for field in self.texts),
            *((ranks(sheet) if field == "rank" else sheet.numbers(field)).tolist() for field in self.numbers),
        ]
        for cells in zip(*columns, strict=True):
            yield SimpleNamespace(**dict(zip(fields, cells, strict=True)))


def read_rows(
    path: Path,
    what: str,
    texts: Fields,
    numbers: Fields,
    *,
    needed: Sequence[str] = (),
    overflow: str | None = None,
) -> Rows:
    """Reads a table, which must have the `needed` fields, or else the first text and the first number."""
    sheet = read_sheet(path, {**texts, **numbers}, what, overflow=overflow)
    sheet.require(what, *needed or (next(iter(texts)), next(iter(numbers))))
    return Rows(sheet, texts, numbers)


def ranks(sheet: Sheet) -> Column:
    """Each match's rank among those of its spectrum, from 1. Some engines count from 0."""
    rank = sheet.numbers("rank")
    return rank + 1 if (rank == 0).sum() >= (rank == 1).sum() and (rank == 0).any() else rank


def _scans(sheet: Sheet) -> list[str]:
    """The cells of `scan`, which may be native ids, or numbers that a spreadsheet has dressed up."""
    cells = sheet.text("scan")
    if "".join(cells).isdigit() or re.search(r"[A-Za-z=;|]", "".join(cells)):
        return cells
    return [f"{number:.0f}" if number >= 0 else "" for number in sheet.numbers("scan").tolist()]
