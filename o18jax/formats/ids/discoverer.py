"""Proteome Discoverer's export of PSMs, with its usual or its R-friendly headers."""

import re
from pathlib import Path

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.formats.ids.matches import LOWER_RANK, UNNAMED, Listing, Match, attempt, flank_after, neutral
from o18jax.formats.ids.rows import RANK_NAMES, Row, read_rows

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


def read(path: Path) -> Listing:
    return read_rows(path, "Proteome Discoverer's table of PSMs", _TEXTS, _NUMBERS).listing(_match)


def _match(row: Row) -> Match:
    return row.match(attempt(_peptide, row.sequence, row.modifications))._replace(
        run=row.run or (row.file_number and UNNAMED + row.file_number),
        mass=neutral(row.protonated, 1),
        precursor=neutral(row.mz, row.charge),
        following=flank_after(row.sequence),
        rejected=_rejection(row),
    )


def _rejection(row: Row) -> str:
    if row.rank > 1 or row.ambiguity.lower() == "rejected":
        return LOWER_RANK
    unsure = row.confidence.lower() in ("low", "medium") and not row.q >= 0
    return "below high confidence" * unsure


def _peptide(sequence: str, modifications: str) -> Peptide:
    """The peptide from a sequence such as `[K].PEmK.[A]` and a list such as `M3(Oxidation)`."""
    letters, tags = _FLANKS.sub("", sequence).upper(), list[Tag]()
    for text in filter(None, map(str.strip, modifications.split(";"))):
        if not (parts := _MODIFICATION.fullmatch(text)):
            raise PeptideError(f"the modification '{text[:40]}' has no position and name")
        at, terminus, name = parts.groups()
        tags.append((int(at) if at else 0 if terminus in "Nn" else len(letters) + 1, name))
    return placed(letters, tags)
