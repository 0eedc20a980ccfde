"""Proteome Discoverer's export of PSMs, with its usual or its R-friendly headers."""

import re
from collections.abc import Iterator
from pathlib import Path
from types import SimpleNamespace

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import LOWER_RANK, UNNAMED, Match, attempt, is_flagged, neutral
from o18jax.formats.ids.rows import RANK_NAMES, read_rows

_TEXTS = {
    "sequence": ("annotatedsequence", "sequence"),
    "modifications": ("modifications",),
    "scan": ("firstscan",),
    "run": ("spectrumfile",),
    "file_number": ("fileid",),
    "proteins": ("proteinaccessions", "masterproteinaccessions", "proteingroupaccessions"),
    "confidence": ("confidence", "confidencelevel"),
    "ambiguity": ("psmambiguity",),
    "contaminant": ("contaminant",),
}
_NUMBERS = {
    "charge": ("charge",),
    "minutes": ("rtmin", "rtinmin"),
    "q": ("percolatorqvalue", "qvalue"),
    "mz": ("mzda", "mzinda"),
    "protonated": ("theomhda", "theomhplusinda"),
    "rank": RANK_NAMES,
}
_FLANKS = re.compile(r"^\[[^]]*\]\.|\.\[[^]]*\]$")  # [K].PEPTIDEK.[A]
_MODIFICATION = re.compile(r"(?i)(?:[A-Z](\d{1,3})|([nc])-term(?:\(prot\))?)\((.+)\)", re.ASCII)


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "Proteome Discoverer's table of PSMs", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(rows.sheet.items("proteins"), ";")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        yield Match(
            attempt(_peptide, row.sequence, row.modifications),
            row.charge,
            rt=60 * row.minutes,
            spectrum=row.scan,
            proteins=proteins,
            run=row.run or (row.file_number and UNNAMED + row.file_number),
            q=row.q,
            mass=neutral(row.protonated, 1),
            precursor=neutral(row.mz, row.charge),
            rejected=_rejection(row),
            contaminant=is_flagged(row.contaminant),
        )


def _rejection(row: SimpleNamespace) -> str:
    if row.rank > 1 or row.ambiguity.lower() == "rejected":
        return LOWER_RANK
    unsure = row.confidence.lower() in ("low", "medium") and not row.q >= 0
    return "below high confidence" * unsure


def _peptide(sequence: str, modifications: str) -> Peptide:
    """Modified residues are in lower case."""
    letters, tags = _FLANKS.sub("", sequence).upper(), list[Tag]()
    for text in filter(None, map(str.strip, modifications.split(";"))):
        if not (parts := _MODIFICATION.fullmatch(text)):
            raise PeptideError(f"the modification '{text[:40]}' has no position and name")
        at, terminus, name = parts.groups()
        tags.append((int(at) if at else 0 if terminus in "Nn" else len(letters) + 1, name))
    return placed(letters, tags)
