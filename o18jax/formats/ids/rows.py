"""What the readers of search engines' tables share: named fields, and their usual meaning in a match."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.data.protein_cells import ProteinLists, split_proteins
from o18jax.data.tables import Column
from o18jax.formats.ids.matches import LOWER_RANK, VOLTAGE_NAMES, Listing, Match, flag, is_flagged, number
from o18jax.formats.table import Fields, Sheet, read_sheet

RANK_NAMES = (
    *("rank", "hitrank", "psmrank", "matchrank", "peptiderank", "peprank", "searchenginerank"),
    *("combinedpvaluerank", "resevrank", "xcorrrank", "scorerank", "candidaterank"),
)


class Row(SimpleNamespace):
    """One row, with an attribute for each field of its format. A field without a column is empty or NaN."""

    accessions: tuple[str, ...]
    scan = run = decoy = contaminant = start = following = ""
    rt = minutes = q = mass = precursor = rank = score = voltage = math.nan

    def match(self, peptide: Peptide | PeptideError) -> Match:
        """The match that this row describes by the fields which mean the same in every format."""
        return Match(
            peptide,
            self.charge,
            rt=self.rt if math.isnan(self.minutes) else 60 * self.minutes,
            spectrum=self.scan,
            proteins=self.accessions,
            run=self.run,
            decoy=flag(self.decoy),
            q=self.q,
            mass=self.mass,
            precursor=self.precursor,
            rejected=LOWER_RANK * (self.rank > 1),
            contaminant=is_flagged(self.contaminant),
            score=self.score,
            voltage=self.voltage,
            starts=(number(self.start),),
            following=tuple(re.split(r"[|;,]", self.following)),
        )


@dataclass(frozen=True)
class Rows:
    sheet: Sheet
    texts: Fields
    numbers: Fields

    def listing(self, as_match: Callable[[Row], Match], proteins: ProteinLists | None = None) -> Listing:
        """A match for each row. Unless `proteins` are given, the field of that name is split at `;`."""
        proteins = proteins or split_proteins(self.sheet.items("proteins"), ";")
        return Listing(map(as_match, self._rows(proteins)), proteins.notes)

    def _rows(self, proteins: ProteinLists) -> Iterator[Row]:
        sheet, fields = self.sheet, ["accessions", *self.texts, *self.numbers]
        texts = [_scans(sheet) if field == "scan" else sheet.text(field) for field in self.texts]
        numbers = [
            (ranks(sheet) if field == "rank" else sheet.numbers(field)).tolist() for field in self.numbers
        ]
        for cells in zip(proteins.accessions, *texts, *numbers, strict=True):
            yield Row(**dict(zip(fields, cells, strict=True)))


def read_rows(
    path: Path,
    what: str,
    texts: Fields,
    numbers: Fields,
    *,
    needed: Sequence[str] = (),
    overflow: str | None = None,
) -> Rows:
    """Reads a table that must have the `needed` fields: by default the first of `texts` and of `numbers`."""
    numbers = {**numbers, "voltage": VOLTAGE_NAMES}
    sheet = read_sheet(path, {**texts, **numbers}, what, overflow=overflow)
    sheet.require(what, *needed or (next(iter(texts)), next(iter(numbers))))
    return Rows(sheet, texts, numbers)


def ranks(sheet: Sheet) -> Column:
    """Each match's rank among those of its spectrum, from 1. Some engines count from 0."""
    rank = sheet.numbers("rank")
    return rank + 1 if (rank == 0).sum() >= (rank == 1).sum() and (rank == 0).any() else rank


def _scans(sheet: Sheet) -> list[str]:
    """The cells of `scan`. Native ids stay as they are, and a number such as `1,234.0` becomes `1234`."""
    cells = sheet.text("scan")
    if "".join(cells).isdigit() or re.search(r"[A-Za-z=;|]", "".join(cells)):
        return cells
    return [f"{number:.0f}" if number >= 0 else "" for number in sheet.numbers("scan").tolist()]
