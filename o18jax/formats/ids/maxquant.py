"""MaxQuant's evidence.txt and msms.txt."""

import re
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Listing, Match, attempt, is_flagged
from o18jax.formats.ids.rows import Row, read_rows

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


def read(path: Path) -> Listing:
    return read_rows(path, "a MaxQuant table", _TEXTS, _NUMBERS).listing(_match)


def _match(row: Row) -> Match:
    match = row.match(attempt(parse_peptide, _PHOSPHO.sub(r"\1(ph)", row.peptide)))
    decoy = is_flagged(row.decoy) or row.proteins.startswith("REV__")
    return match._replace(decoy=decoy, score=-row.error, heavy=row.channel > 0, chimeric=True)
