"""Comet's text output, and Crux's tables: of Comet, Tide, Percolator and assign-confidence."""

import math
import re
from pathlib import Path

from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import placed, split_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import UNNAMED, Listing, Match, attempt, flank_after
from o18jax.formats.ids.rows import RANK_NAMES, Row, read_rows
from o18jax.formats.table import Sheet, plain_name
from o18jax.formats.text import text_head

_TEXTS = {
    "peptide": ("modifiedpeptide", "modifiedsequence", "peptide", "plainpeptide", "sequence"),
    "modifications": ("modifications",),
    "scan": ("scan",),
    "proteins": ("protein", "proteinid"),
    "file": ("file",),
    "file_number": ("fileidx",),
    "flanks": ("flankingaa",),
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


def read(path: Path) -> Listing:
    banner = re.match(r"CometVersion[^\t\n]*\t([^\t\n]*)", text_head(path))
    rows = read_rows(path, "a Comet or Crux table", _TEXTS, _NUMBERS)

    def as_match(row: Row) -> Match:
        return row.match(attempt(read_peptide, row.peptide, row.modifications))._replace(
            rt=row.rt or math.nan,
            run=banner[1] if banner else row.file or (row.file_number and UNNAMED + row.file_number),
            score=-row.expect if row.expect >= 0 else row.score,
            starts=_starts(row.proteins),
            following=flank_after(row.peptide) or tuple(pair[1:] for pair in row.flanks.split(",")),
        )

    return rows.listing(as_match, split_proteins(_protein_cells(rows.sheet), ","))


def _starts(cell: str) -> tuple[float, ...]:
    """The peptide's positions in a cell of Crux such as `P1(17),P2(30)`, if every protein has one."""
    starts = re.findall(r"\((\d{1,9})\)(?=,|$)", cell)
    return tuple(map(float, starts)) if len(starts) == cell.count(",") + 1 else ()


def _protein_cells(sheet: Sheet) -> list[str]:
    """The cells of proteins, without the peptide's position that Crux adds to each, as in `P1(17)`."""
    cells = sheet.text("proteins")
    if plain_name(sheet.headers.get("proteins", "")) != "proteinid":
        return cells
    return [re.sub(r"\(\d+\)(?=,|$)", "", cell) for cell in cells]


def read_peptide(text: str, modifications: str = "") -> Peptide:
    """The peptide from a sequence such as `PEM[15.99]K`, and Crux's column of static modifications."""
    signed = re.sub(r"\[(?=\d)", "[+", re.sub(r"(?<=\d), ?(?=-?\d)", "][", text))
    letters, tags = split_peptide(signed)
    ends, written = {"n": 0, "c": len(letters) + 1}, set(tags)
    for at, mass, end in _STATIC.findall(modifications):
        position = ends.get(end.lower(), int(at))
        if not any(own == position and str(tag).startswith(f"+{mass[:4]}") for own, tag in written):
            tags.append((position, float(mass)))
    return placed(letters, tags)
