"""MaxQuant's evidence.txt and msms.txt."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import Match, attempt, is_flagged
from o18jax.formats.ids.rows import read_rows

_TEXTS = {
    "peptide": ("modifiedsequence",),
    "scan": ("scannumber", "msmsscannumber"),
    "proteins": ("proteins",),
    "run": ("rawfile",),
    "decoy": ("reverse", "decoy"),
    "contaminant": ("potentialcontaminant", "contaminant"),
}
_NUMBERS = {
    "charge": ("charge",),
    "minutes": ("retentiontime",),
    "mass": ("mass",),
    "error": ("pep",),
    "channel": ("labelingstate",),
}
_PHOSPHO = re.compile(r"(?<=[A-Z_)])p([STY])")


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "a MaxQuant table", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(rows.sheet.items("proteins"), ";")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        yield Match(
            attempt(parse_peptide, _PHOSPHO.sub(r"\1(ph)", row.peptide)),
            row.charge,
            rt=60 * row.minutes,
            spectrum=row.scan,
            proteins=proteins,
            run=row.run,
            decoy=is_flagged(row.decoy) or row.proteins.startswith("REV__"),
            mass=row.mass,
            contaminant=is_flagged(row.contaminant),
            score=-row.error,
            heavy=row.channel > 0,
            chimeric=True,
        )
