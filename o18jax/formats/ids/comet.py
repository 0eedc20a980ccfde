"""Comet's text output, and Crux's tables: of Comet, Tide, Percolator and assign-confidence."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import placed, split_peptide
from o18jax.formats.ids.matches import LOWER_RANK, UNNAMED, Match, attempt, flag
from o18jax.formats.ids.rows import accessions, read_rows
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
    "rank": ("num", "xcorrrank"),
    "q": tuple(f"{by}qvalue" for by in ("percolator", "tdc", "mixmax", "qranker", "barista", "decoy", "")),
    "expect": ("evalue", "combinedpvalue", "exactpvalue"),
    "score": ("percolatorscore", "tailorscore", "xcorrscore", "xcorr"),
}
_STATIC = re.compile(r"(\d{1,3})_S_(-?\d{1,6}\.?\d*)(?:_([ncNC]))?", re.ASCII)


def read(path: Path) -> Iterator[Match]:
    banner = re.match(r"CometVersion[^\t\n]*\t([^\t\n]*)", text_head(path))
    for row in read_rows(path, "a Comet or Crux table", _TEXTS, _NUMBERS):
        yield Match(
            attempt(read_peptide, row.peptide, row.modifications),
            row.charge,
            rt=row.rt or math.nan,
            spectrum=row.scan,
            proteins=accessions(re.sub(r"\(\d+\)(?=,|$)", "", row.proteins), ","),
            run=banner[1] if banner else row.file or (row.file_number and UNNAMED + row.file_number),
            decoy=flag(row.decoy),
            q=row.q,
            mass=row.mass,
            precursor=row.precursor,
            rejected=LOWER_RANK * (row.rank > 1),
            score=-row.expect if row.expect >= 0 else row.score,
        )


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
