"""Sage's results.sage.tsv, which is unfiltered."""

from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Match, attempt
from o18jax.formats.table import read_sheet

SIGNATURE = {"peptide", "scannr", "label"}
_TEXTS = ("peptide", "scannr", "proteins", "filename")
_NUMBERS = ("charge", "rt", "label", "spectrumq", "calcmass", "rank")


def read(path: Path) -> Iterator[Match]:
    sheet = read_sheet(path, {name: (name,) for name in (*_TEXTS, *_NUMBERS)}, "a Sage table")
    sheet.require("a Sage table", "charge")
    rows = zip(*map(sheet.text, _TEXTS), *(sheet.numbers(name).tolist() for name in _NUMBERS), strict=True)
    for peptide, scan, proteins, run, charge, minutes, label, q, mass, rank in rows:
        rejected = "of lower rank" if rank > 1 else ""
        parsed, names = attempt(parse_peptide, peptide), tuple(proteins.split(";"))
        yield Match(parsed, charge, 60 * minutes, scan, names, run, label == -1, q, mass, rejected=rejected)
