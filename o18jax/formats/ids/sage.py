"""Sage's unfiltered results, as text or Parquet."""

from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Listing, Match, attempt
from o18jax.formats.ids.rows import RANK_NAMES, Row, read_rows

_TEXTS = {
    "peptide": ("peptide",),
    "scan": ("scannr",),
    "proteins": ("proteins",),
    "run": ("filename",),
    "decoy": ("isdecoy",),
}
_NUMBERS = {
    "charge": ("charge",),
    "minutes": ("rt",),
    "label": ("label",),
    "q": ("spectrumq", "spectrumfdr"),
    "mass": ("calcmass",),
    "precursor": ("expmass",),
    "rank": RANK_NAMES,
    "score": ("sagediscriminantscore", "discriminantscore", "hyperscore"),
}


def read(path: Path) -> Listing:
    return read_rows(path, "a Sage table", _TEXTS, _NUMBERS).listing(_match)


def _match(row: Row) -> Match:
    match = row.match(attempt(parse_peptide, row.peptide))
    return match._replace(decoy=row.label < 0) if abs(row.label) == 1 else match
