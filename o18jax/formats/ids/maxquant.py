"""MaxQuant's evidence.txt and msms.txt."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Match, attempt, is_flagged
from o18jax.formats.table import read_sheet

SIGNATURE = {"rawfile", "modifiedsequence", "retentiontime"}
_FIELDS = {
    "peptide": ("modifiedsequence",),
    "charge": ("charge",),
    "minutes": ("retentiontime",),
    "scan": ("scannumber", "msmsscannumber"),
    "proteins": ("proteins",),
    "run": ("rawfile",),
    "decoy": ("reverse", "decoy"),
    "contaminant": ("potentialcontaminant", "contaminant"),
    "mass": ("mass",),
}
_PHOSPHO = re.compile(r"(?<=[A-Z_)])p([STY])")


def read(path: Path) -> Iterator[Match]:
    sheet = read_sheet(path, _FIELDS, "a MaxQuant table")
    sheet.require("a MaxQuant table", "charge")
    texts = (sheet.text(field) for field in ("peptide", "scan", "proteins", "run", "decoy", "contaminant"))
    numbers = (sheet.numbers(field).tolist() for field in ("charge", "minutes", "mass"))
    for peptide, scan, proteins, run, decoy, flag, charge, minutes, mass in zip(
        *texts, *numbers, strict=True
    ):
        parsed = attempt(parse_peptide, _PHOSPHO.sub(r"\1(ph)", peptide))
        match = Match(parsed, charge, 60 * minutes, scan, tuple(proteins.split(";")), run, is_flagged(decoy))
        yield match._replace(mass=mass, contaminant=is_flagged(flag))
