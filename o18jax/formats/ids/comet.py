"""Comet's text output, on its own or through Crux."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.peptide import Peptide, build_peptide
from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Match, attempt, placed
from o18jax.formats.table import read_sheet
from o18jax.formats.text import text_head

SIGNATURE = {"scan", "deltacn", "spscore"}
_TEXTS = {
    "peptide": ("modifiedpeptide", "modifiedsequence", "peptide", "plainpeptide", "sequence"),
    "modifications": ("modifications",),
    "scan": ("scan",),
    "protein": ("protein", "proteinid"),
    "file": ("file",),
}
_NUMBERS = {
    "charge": ("charge",),
    "rt": ("retentiontimesec",),
    "mass": ("calcneutralmass", "peptidemass"),
    "rank": ("num", "xcorrrank"),
}
_STATIC = re.compile(r"(\d{1,3})_S_(-?\d{1,6}\.?\d*)(?:_([ncNC]))?", re.ASCII)


def read(path: Path) -> Iterator[Match]:
    sheet = read_sheet(path, _TEXTS | _NUMBERS, "a Comet table")
    sheet.require("a Comet table", "peptide", "charge")
    banner = re.match(r"CometVersion[^\t\n]*\t([^\t\n]*)", text_head(path))
    rows = zip(*map(sheet.text, _TEXTS), *(sheet.numbers(name).tolist() for name in _NUMBERS), strict=True)
    for peptide, modifications, scan, proteins, file, charge, rt, mass, rank in rows:
        names = tuple(re.sub(r"\(\d+\)$", "", name) for name in proteins.split(","))
        parsed, run = attempt(_peptide, peptide, modifications), banner[1] if banner else file
        rejected = "of lower rank" if rank > 1 else ""
        yield Match(parsed, charge, rt or float("nan"), scan, names, run, mass=mass, rejected=rejected)


def _peptide(text: str, modifications: str) -> Peptide:
    """Brackets hold the variable modifications, without a sign; the static ones have their own column."""
    variable = parse_peptide(re.sub(r"\[(?=\d)", "[+", text))
    letters, ends = variable.residues, {"n": 0, "c": len(variable.residues) + 1}
    static = placed(
        letters,
        [(ends.get(end.lower(), int(at)), float(mass)) for at, mass, end in _STATIC.findall(modifications)],
    )
    whole = build_peptide(letters, variable.modifications + static.modifications)
    return whole._replace(label_mass=variable.label_mass + static.label_mass)
