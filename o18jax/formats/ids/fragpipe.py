"""FragPipe's psm.tsv, and MSFragger's own .tsv, which is unfiltered."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.formats.ids.matches import LOWER_RANK, Match, attempt, flag, is_flagged
from o18jax.formats.ids.rows import accessions, read_rows

_TEXTS = {
    "letters": ("peptide",),
    "modifications": ("assignedmodifications", "modificationinfo"),
    "spectrum": ("spectrum",),
    "scan": ("scannum",),
    "protein": ("protein", "proteins"),
    "others": ("mappedproteins", "alternativeproteins"),
    "decoy": ("isdecoy",),
    "contaminant": ("iscontaminant",),
}
_NUMBERS = {
    "charge": ("charge",),
    "rt": ("retention", "retentiontime"),
    "q": ("qvalue",),
    "mass": ("calculatedpeptidemass", "calcneutralpepmass"),
    "precursor": ("calibratedobservedmass", "observedmass", "precursorneutralmass"),
    "rank": ("hitrank",),
    "expect": ("expectation", "expectscore"),
    "probability": ("probability", "peptideprophetprobability"),
}
_MODIFICATION = re.compile(r"(?i)(?:(\d{1,3})[A-Z]|([nc])(?:-term)?) ?\(\+?(-?\d{1,6}\.?\d*)\)", re.ASCII)


def read(path: Path) -> Iterator[Match]:
    for row in read_rows(path, "a FragPipe table", _TEXTS, _NUMBERS):
        yield Match(
            attempt(_peptide, row.letters, row.modifications),
            row.charge,
            rt=row.rt,
            spectrum=row.spectrum,
            proteins=(row.protein, *accessions(row.others, ",")),
            run=row.spectrum.rsplit(".", 3)[0],  # run.scan.scan.charge
            decoy=flag(row.decoy),
            q=row.q,
            mass=row.mass,
            precursor=row.precursor,
            contaminant=is_flagged(row.contaminant),
            score=row.probability if row.probability >= 0 else -row.expect,
        )


def read_msfragger(path: Path) -> Iterator[Match]:
    for row in read_rows(path, "an MSFragger table", _TEXTS, _NUMBERS):
        yield Match(
            attempt(_peptide, row.letters, row.modifications),
            row.charge,
            rt=60 * row.rt,
            spectrum=row.scan,
            proteins=accessions(f"{row.protein};{row.others}".replace("@@", ";"), ";"),
            mass=row.mass,
            precursor=row.precursor,
            rejected=LOWER_RANK * (row.rank > 1),
            score=-row.expect,
        )


def _peptide(letters: str, modifications: str) -> Peptide:
    tags: list[Tag] = []
    for text in filter(None, map(str.strip, modifications.split(","))):
        if not (parts := _MODIFICATION.fullmatch(text)):
            raise PeptideError(f"the modification '{text[:40]}' has no position and mass")
        at, terminus, mass = parts.groups()
        tags.append((int(at) if at else 0 if terminus in "Nn" else len(letters) + 1, float(mass)))
    return placed(letters, tags)
