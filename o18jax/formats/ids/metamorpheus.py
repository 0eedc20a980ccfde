"""MetaMorpheus's unfiltered AllPSMs.psmtsv. A `|` separates the candidates of an ambiguous match."""

import re
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import Listing, Match, attempt, number
from o18jax.formats.ids.rows import Row, read_rows

_TEXTS = {
    "peptide": ("fullsequence",),
    "scan": ("scannumber",),
    "run": ("filename",),
    "proteins": ("accession", "proteinaccession"),
    "kind": ("decoycontaminanttarget",),
    "decoy": ("decoy",),
    "places": ("startandendresiduesinprotein", "startandendresiduesinfullsequence"),
    "following": ("nextaminoacid", "nextresidue"),
    "masses": ("monoisotopicmass", "peptidemonoisotopicmass"),
}
_NUMBERS = {
    "charge": ("precursorcharge",),
    "minutes": ("scanretentiontime",),
    "precursor": ("precursormass",),
    "q": ("qvalue",),
    "score": ("score",),
}
_AROUND_NAME = re.compile(r"(?<=\[)[^][:]+:| on \w+(?=\])")  # [Common Fixed:Carbamidomethyl on C]


def read(path: Path) -> Listing:
    rows = read_rows(path, "a MetaMorpheus table", _TEXTS, _NUMBERS)
    return rows.listing(_match, split_proteins(rows.sheet.items("proteins"), "|"))


def _match(row: Row) -> Match:
    first, *others = row.peptide.split("|")
    kinds = set((row.kind or row.decoy.replace("Y", "D")).split("|")) - {""}
    # Candidates that only place the same modifications elsewhere, such as the label on either K, are one ion.
    ambiguous = any(_composition(other) != _composition(first) for other in others)
    return row.match(attempt(parse_peptide, _AROUND_NAME.sub("", first)))._replace(
        decoy="D" in kinds if kinds else None,
        mass=number(row.masses.split("|")[0].replace(",", ".")),
        contaminant="C" in kinds,
        starts=tuple(map(float, re.findall(r"\[(\d{1,9}) to", row.places))),
        rejected="with several sequences" * ambiguous,
    )


def _composition(text: str) -> tuple[str, list[str]]:
    """A sequence's residues, and the names of its modifications without their positions."""
    names = _AROUND_NAME.sub("", text)
    return re.sub(r"-?\[[^]]*\]", "", names), sorted(re.findall(r"\[[^]]*\]", names))
