"""The plain list of identifications, typed or exported by hand."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from o18jax.chemistry.elements import mass_of
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.clusters import MAX_CHARGE, MAX_MASS
from o18jax.data.protein_cells import split_proteins
from o18jax.data.tables import Column
from o18jax.formats.ids.confidence import has_decoy_name
from o18jax.formats.ids.matches import LOWER_RANK, Match, attempt, is_flagged
from o18jax.formats.ids.rows import RANK_NAMES, ranks
from o18jax.formats.table import Sheet, plain_name, read_sheet

SEQUENCE_NAMES = (
    "proforma",
    "peptidoform",
    "modifiedsequence",
    "modifiedpeptide",
    "sequence",
    "peptide",
    "peptidesequence",
    "seq",
)
CHARGE_NAMES = ("charge", "z", "chargestate", "precursorcharge", "chargez")
MASS_NAMES = ("mass", "neutralmass", "monoisotopicmass", "monomass", "massda", "monoisotopicmassda")
PROTEIN_NAMES = (
    "protein",
    "proteins",
    "accession",
    "proteinaccession",
    "proteinid",
    "proteinids",
    "proteinname",
    "proteinlist",
    "proteinaccessions",
    "accessions",
)
_TIMES = ("rt", "retentiontime", "rettime", "retention", "time", "elutiontime")
FIELDS = {
    "sequence": SEQUENCE_NAMES,
    "charge": CHARGE_NAMES,
    "rt": tuple(name + unit for unit in ("s", "sec", "secs", "seconds", "inseconds", "") for name in _TIMES),
    "protein": PROTEIN_NAMES,
    "minutes": tuple(
        name + unit for unit in ("min", "mins", "minute", "minutes", "inminutes", "inmin") for name in _TIMES
    ),
    "mass": MASS_NAMES,
    "mz": ("mz", "precursormz", "moverz", "mzth"),
    "run": ("run", "runname", "file", "filename", "rawfile", "spectrumfile"),
    "scan": ("scan", "scannumber", "scannr", "scannum", "scanno"),
    "q": ("q", "qvalue", "qval", "psmqvalue", "spectrumq", "percolatorqvalue", "mokapotqvalue", "fdr"),
    "score": ("score", "hyperscore", "xcorr"),
    "expect": ("evalue", "specevalue", "expect", "expectation", "expectationvalue", "pvalue"),
    "rank": RANK_NAMES,
    "decoy": ("decoy", "isdecoy", "targetdecoy"),
    "contaminant": ("contaminant", "iscontaminant", "potentialcontaminant"),
}
# Ignored columns that would have changed which ions are read.
_TELLING = re.compile(r"modif|^mods?$|^ptms?$|qval|fdr|decoy|confidence|probab|^pep$|rank")
_MOST_NAMED = 12


def charges(sheet: Sheet) -> Column:
    """Also as `2+`."""
    cells = [
        re.sub(r"^(\d+)\s*([+-])$", r"\2\1", cell) if cell[-1:] in "+-" else cell
        for cell in sheet.text("charge")
    ]
    signed = replace(sheet, cells=sheet.cells | {"charge": cells}) if "charge" in sheet else sheet
    return signed.within("charge", -MAX_CHARGE, MAX_CHARGE, whole=True)


def read(path: Path, default_charge: int | None = None) -> Iterator[Match | str]:
    sheet = read_sheet(path, FIELDS, "a list of identifications")
    sheet.require("a list of identifications", "sequence or mass or mz")
    charge = charges(sheet)
    for row, text in enumerate(sheet.text("sequence")):
        if not abs(charge[row]) > 0:
            written = re.search(r"/(\d{1,2})$", text)
            if not (written or default_charge):
                raise sheet.error(row, "the charge is missing; give it in a column named charge")
            charge[row] = int(written[1]) if written else default_charge
    in_seconds = "rt" in sheet and ("minutes" not in sheet or not np.isnan(sheet.numbers("rt")).all())
    rt = sheet.within("rt", 0, 1e7) if in_seconds else 60 * sheet.within("minutes", 0, 1e7)
    mass, scan = sheet.within("mass", 1, MAX_MASS), sheet.within("scan", 0, 1e12, whole=True)
    mass = np.where(np.isnan(mass), mass_of(sheet.within("mz", 2, MAX_MASS), charge), mass)
    lists, notes = split_proteins(sheet.items("protein"), ";", typed=True)
    texts = (sheet.text(field) for field in ("sequence", "run", "decoy", "contaminant"))
    # Only decoys give a score a use, and without them it may be any text.
    scored = any(map(is_flagged, sheet.text("decoy"))) or any(map(has_decoy_name, set().union(*lists)))
    score = (
        (-sheet.numbers("expect") if "expect" in sheet else sheet.numbers("score")) if scored else rt * np.nan
    )
    measures = charge, rt, mass, scan, sheet.within("q", 0, 1), score, ranks(sheet)
    numbers = (column.tolist() for column in measures)
    for row, (proteins, text, run, decoy, marked, z, time, weight, number, q, merit, rank) in enumerate(
        zip(lists, *texts, *numbers, strict=True)
    ):
        peptide = attempt(parse_peptide, text) if text else None
        if isinstance(peptide, PeptideError):
            raise sheet.error(row, f"the sequence {text[:60]!r} cannot be read: {peptide}")
        if not text and not weight < MAX_MASS:
            raise sheet.error(
                row, "there is neither a sequence nor a plausible mass; give one, or remove the row"
            )
        spectrum = f"{number:.0f}" if number >= 0 else ""
        # Beside a sequence, a typed mass may be the measured one.
        match = Match(
            peptide,
            z,
            time,
            spectrum,
            proteins,
            run,
            is_flagged(decoy) if "decoy" in sheet else None,
            q,
            score=merit,
            direction_known=False,
        )
        match = match._replace(contaminant=is_flagged(marked), rejected=LOWER_RANK * (rank > 1))
        yield match._replace(precursor=weight) if text else match._replace(mass=weight)
    yield from notes
    yield from _on_ignored_columns(sheet)


def _on_ignored_columns(sheet: Sheet) -> Iterator[str]:
    if sheet.ignored:
        more = ", ..." * (len(sheet.ignored) > _MOST_NAMED)
        yield f"ignored the columns {', '.join(sheet.ignored[:_MOST_NAMED])}{more}"
    if telling := [name for name in sheet.ignored if _TELLING.search(plain_name(name))]:
        yield (
            f"Warning: {', '.join(telling[:_MOST_NAMED])} could not be used, since this is not the table "
            "of a known engine. Write modifications into the sequence, confidence as a column q, and the "
            "rank of a match as a column rank"
        )
    if "protein" not in sheet:
        yield "it has no column protein, so there will be no proteins"
