"""MetaMorpheus's AllPSMs.psmtsv, which is unfiltered. A `|` parts the readings of an ambiguous match."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import Match, attempt, number
from o18jax.formats.ids.rows import read_rows

_TEXTS = {
    "peptide": ("fullsequence",),
    "scan": ("scannumber",),
    "run": ("filename",),
    "proteins": ("accession", "proteinaccession"),
    "kind": ("decoycontaminanttarget",),
    "decoy": ("decoy",),
    "mass": ("monoisotopicmass", "peptidemonoisotopicmass"),
}
_NUMBERS = {
    "charge": ("precursorcharge",),
    "minutes": ("scanretentiontime",),
    "precursor": ("precursormass",),
    "q": ("qvalue",),
    "score": ("score",),
}
_AROUND_NAME = re.compile(r"(?<=\[)[^][:]+:| on \w+(?=\])")  # [Common Fixed:Carbamidomethyl on C]


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "a MetaMorpheus table", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(rows.sheet.items("proteins"), "|")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        first, *others = row.peptide.split("|")
        kinds = set((row.kind or row.decoy.replace("Y", "D")).split("|")) - {""}
        match = Match(
            attempt(parse_peptide, _AROUND_NAME.sub("", first)),
            row.charge,
            rt=60 * row.minutes,
            spectrum=row.scan,
            proteins=proteins,
            run=row.run,
            decoy="D" in kinds if kinds else None,
            q=row.q,
            mass=number(row.mass.split("|")[0].replace(",", ".")),
            precursor=row.precursor,
            contaminant="C" in kinds,
            score=row.score,
        )
        # Readings that only place the same modifications elsewhere, as the label on either K, are one ion.
        ambiguous = any(_parts(other) != _parts(first) for other in others)
        yield match._replace(rejected="with several sequences") if ambiguous else match


def _parts(text: str) -> tuple[str, list[str]]:
    names = _AROUND_NAME.sub("", text)
    return re.sub(r"-?\[[^]]*\]", "", names), sorted(re.findall(r"\[[^]]*\]", names))
