"""Comet's text output, and Crux's tables: of Comet, Tide, Percolator and assign-confidence."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import placed, split_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import LOWER_RANK, UNNAMED, Match, attempt, flag
from o18jax.formats.ids.rows import RANK_NAMES, read_rows
from o18jax.formats.table import Sheet, plain_name
from o18jax.formats.text import text_head

_TEXTS = {
    "peptide": ("modifiedpeptide", "modifiedsequence", "peptide", "plainpeptide", "sequence"),
    "modifications": ("modifications",),
    "scan": ("scan",),
    "proteins": ("protein", "proteinid"),
    "file": ("file",),
    "file_number": ("fileidx",),
    "decoy": ("targetdecoy",),
}
_NUMBERS = {
    "charge": ("charge",),
    "rt": ("retentiontimesec", "retentiontime"),
    "mass": ("calcneutralmass", "peptidemass"),
    "precursor": ("expneutralmass", "spectrumneutralmass"),
    # The rank by the score that the search was run with. `percolator rank` counts through the whole file.
    "rank": ("num", *RANK_NAMES, "exactpvaluerank", "refactoredxcorrrank", "tailorrank"),
    "q": tuple(f"{by}qvalue" for by in ("percolator", "tdc", "mixmax", "qranker", "barista", "decoy", "")),
    "expect": ("evalue", "combinedpvalue", "resevpvalue", "exactpvalue"),
    "score": ("percolatorscore", "tailorscore", "xcorrscore", "xcorr", "refactoredxcorr", "resevscore"),
}
_STATIC = re.compile(r"(\d{1,3})_S_(-?\d{1,6}\.?\d*)(?:_([ncNC]))?", re.ASCII)


def read(path: Path) -> Iterator[Match | str]:
    banner = re.match(r"CometVersion[^\t\n]*\t([^\t\n]*)", text_head(path))
    rows = read_rows(path, "a Comet or Crux table", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(_protein_cells(rows.sheet), ",")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        yield Match(
            attempt(read_peptide, row.peptide, row.modifications),
            row.charge,
            rt=row.rt or math.nan,
            spectrum=row.scan,
            proteins=proteins,
            run=banner[1] if banner else row.file or (row.file_number and UNNAMED + row.file_number),
            decoy=flag(row.decoy),
            q=row.q,
            mass=row.mass,
            precursor=row.precursor,
            rejected=LOWER_RANK * (row.rank > 1),
            score=-row.expect if row.expect >= 0 else row.score,
        )


def _protein_cells(sheet: Sheet) -> list[str]:
    """The cells of proteins, without the peptide's position that Crux adds to each, as in `P1(17)`."""
    cells = sheet.text("proteins")
    if plain_name(sheet.headers.get("proteins", "")) != "proteinid":
        return cells
    return [re.sub(r"\(\d+\)(?=,|$)", "", cell) for cell in cells]


def read_peptide(text: str, modifications: str = "") -> Peptide:
    """Brackets hold masses without a sign. The static modifications may have their own column instead."""
    signed = re.sub(r"\[(?=\d)", "[+", re.sub(r"(?<=\d), ?(?=-?\d)", "][", text))
    letters, tags = split_peptide(signed)
    ends, written = {"n": 0, "c": len(letters) + 1}, set(tags)
    for at, mass, end in _STATIC.findall(modifications):
        position = ends.get(end.lower(), int(at))
        if not any(own == position and str(tag).startswith(f"+{mass[:4]}") for own, tag in written):
            tags.append((position, float(mass)))
    return placed(letters, tags)
