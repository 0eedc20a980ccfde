"""FragPipe's psm.tsv, and MSFragger's own .tsv, which is unfiltered."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.data.protein_cells import Cell, split_proteins
from o18jax.formats.ids.matches import LOWER_RANK, Match, attempt, flag, is_flagged
from o18jax.formats.ids.rows import RANK_NAMES, read_rows
from o18jax.formats.table import Sheet, plain_name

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
    "rank": RANK_NAMES,
    "expect": ("expectation", "expectscore"),
    "probability": ("probability", "peptideprophetprobability"),
}
_MODIFICATION = re.compile(r"(?i)(?:(\d{1,3})[A-Z]|([nc])(?:-term)?) ?\(\+?(-?\d{1,6}\.?\d*)\)", re.ASCII)


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "a FragPipe table", _TEXTS, _NUMBERS)
    leading = split_proteins(rows.sheet.items("protein"), None).accessions  # one in each row
    others, notes = split_proteins(rows.sheet.items("others"), ",", known=chain.from_iterable(leading))
    yield from notes
    for row, protein, mapped in zip(rows, leading, others, strict=True):
        yield Match(
            attempt(_peptide, row.letters, row.modifications),
            row.charge,
            rt=row.rt,
            spectrum=row.spectrum,
            proteins=(*protein, *mapped),
            run=row.spectrum.rsplit(".", 3)[0],  # run.scan.scan.charge
            decoy=flag(row.decoy),
            q=row.q,
            mass=row.mass,
            precursor=row.precursor,
            contaminant=is_flagged(row.contaminant),
            score=row.probability if row.probability >= 0 else -row.expect,
            chimeric=True,
        )


def read_msfragger(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "an MSFragger table", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(_msfragger_proteins(rows.sheet), ";")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        yield Match(
            attempt(_peptide, row.letters, row.modifications),
            row.charge,
            rt=60 * row.rt,
            spectrum=row.scan,
            proteins=proteins,
            mass=row.mass,
            precursor=row.precursor,
            rejected=LOWER_RANK * (row.rank > 1),
            score=-row.expect,
        )


def _msfragger_proteins(sheet: Sheet) -> Sequence[Cell]:
    """Older versions name one `protein`, and join the alternatives by `@@`. Newer ones join all by `;`."""
    if "others" not in sheet:
        return sheet.items("protein")
    pairs = zip(sheet.text("protein"), sheet.text("others"), strict=True)
    if plain_name(sheet.headers.get("protein", "")) == "protein":
        return [(protein, *others.split("@@")) for protein, others in pairs]
    return [f"{proteins};{others}".replace("@@", ";") for proteins, others in pairs]


def _peptide(letters: str, modifications: str) -> Peptide:
    tags: list[Tag] = []
    for text in filter(None, map(str.strip, modifications.split(","))):
        if not (parts := _MODIFICATION.fullmatch(text)):
            raise PeptideError(f"the modification '{text[:40]}' has no position and mass")
        at, terminus, mass = parts.groups()
        tags.append((int(at) if at else 0 if terminus in "Nn" else len(letters) + 1, float(mass)))
    return placed(letters, tags)
