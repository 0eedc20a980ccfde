"""Sage's results, as text or Parquet. They are unfiltered."""

from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import LOWER_RANK, Match, attempt, flag
from o18jax.formats.ids.rows import read_rows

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
    "rank": ("rank",),
    "score": ("sagediscriminantscore", "discriminantscore", "hyperscore"),
}


def read(path: Path) -> Iterator[Match]:
    for row in read_rows(path, "a Sage table", _TEXTS, _NUMBERS):
        yield Match(
            attempt(parse_peptide, row.peptide),
            row.charge,
            rt=60 * row.minutes,
            spectrum=row.scan,
            proteins=tuple(row.proteins.split(";")),
            run=row.run,
            decoy=row.label < 0 if abs(row.label) == 1 else flag(row.decoy),
            q=row.q,
            mass=row.mass,
            precursor=row.precursor,
            rejected=LOWER_RANK * (row.rank > 1),
            score=row.score,
        )
