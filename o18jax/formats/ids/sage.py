"""Sage's results, as text or Parquet. They are unfiltered."""

from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import LOWER_RANK, Match, attempt, flag
from o18jax.formats.ids.rows import RANK_NAMES, read_rows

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


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "a Sage table", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(rows.sheet.items("proteins"), ";")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        yield Match(
            attempt(parse_peptide, row.peptide),
            row.charge,
            rt=60 * row.minutes,
            spectrum=row.scan,
            proteins=proteins,
            run=row.run,
            decoy=row.label < 0 if abs(row.label) == 1 else flag(row.decoy),
            q=row.q,
            mass=row.mass,
            precursor=row.precursor,
            rejected=LOWER_RANK * (row.rank > 1),
            score=row.score,
        )
