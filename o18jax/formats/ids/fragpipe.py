"""FragPipe's psm.tsv, and MSFragger's own .tsv, which is unfiltered."""

import math
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.data.protein_cells import Cell, ProteinLists, split_proteins
from o18jax.formats.ids.matches import Listing, Match, attempt
from o18jax.formats.ids.rows import RANK_NAMES, Row, read_rows
from o18jax.formats.table import Sheet, plain_name

_TEXTS = {
    "letters": ("peptide",),
    "modifications": ("assignedmodifications", "modificationinfo"),
    "spectrum": ("spectrum",),
    "scan": ("scannum",),
    "protein": ("protein", "proteins"),
    "others": ("mappedproteins", "alternativeproteins"),
    "start": ("proteinstart",),
    "following": ("nextaa", "peptidenextaa"),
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


def read(path: Path) -> Listing:
    rows = read_rows(path, "a FragPipe table", _TEXTS, _NUMBERS)
    leading = split_proteins(rows.sheet.items("protein"), None).accessions  # one in each row
    others, notes = split_proteins(rows.sheet.items("others"), ",", known=chain.from_iterable(leading))
    joined = [protein + mapped for protein, mapped in zip(leading, others, strict=True)]
    return rows.listing(_fragpipe_match, ProteinLists(joined, notes))


def _fragpipe_match(row: Row) -> Match:
    return row.match(attempt(_peptide, row.letters, row.modifications))._replace(
        spectrum=row.spectrum,
        run=row.spectrum.rsplit(".", 3)[0],  # run.scan.scan.charge
        score=row.probability if row.probability >= 0 else -row.expect,
        rejected="",  # FragPipe has filtered the table, so a match of any rank counts
        chimeric=True,
    )


def read_msfragger(path: Path) -> Listing:
    rows = read_rows(path, "an MSFragger table", _TEXTS, _NUMBERS)
    return rows.listing(_msfragger_match, split_proteins(_msfragger_proteins(rows.sheet), ";"))


def _msfragger_match(row: Row) -> Match:
    """A match with its time in minutes, whose confidence comes from decoy names and scores alone."""
    match = row.match(attempt(_peptide, row.letters, row.modifications))
    return match._replace(rt=60 * row.rt, score=-row.expect, decoy=None, q=math.nan, contaminant=False)


def _msfragger_proteins(sheet: Sheet) -> Sequence[Cell]:
    """Each row's proteins. Older versions join alternatives by `@@`, and newer ones join all by `;`."""
    if "others" not in sheet:
        return sheet.items("protein")
    pairs = zip(sheet.text("protein"), sheet.text("others"), strict=True)
    if plain_name(sheet.headers.get("protein", "")) == "protein":
        return [(protein, *others.split("@@")) for protein, others in pairs]
    return [f"{proteins};{others}".replace("@@", ";") for proteins, others in pairs]


def _peptide(letters: str, modifications: str) -> Peptide:
    """The peptide from its bare residues and a list such as `3M(15.9949), C-term(4.0085)`."""
    tags: list[Tag] = []
    for text in filter(None, map(str.strip, modifications.split(","))):
        if not (parts := _MODIFICATION.fullmatch(text)):
            raise PeptideError(f"the modification '{text[:40]}' has no position and mass")
        at, terminus, mass = parts.groups()
        tags.append((int(at) if at else 0 if terminus in "Nn" else len(letters) + 1, float(mass)))
    return placed(letters, tags)
