"""The plain list of identifications, typed or exported by hand."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from o18jax.chemistry.elements import mass_of
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.accessions import has_decoy_name
from o18jax.data.ions import MAX_CHARGE, MAX_MASS
from o18jax.data.notes import Note
from o18jax.data.protein_cells import split_proteins
from o18jax.data.tables import Column
from o18jax.formats.ids.matches import (
    LOWER_RANK,
    VOLTAGE_NAMES,
    Listing,
    Match,
    attempt,
    flank_after,
    is_flagged,
    number,
)
from o18jax.formats.ids.rows import RANK_NAMES, ranks
from o18jax.formats.table import Sheet, plain_name, read_sheet

SEQUENCE_NAMES = (
    *("proforma", "peptidoform", "modifiedsequence", "modifiedpeptide"),  # surely with modifications
    *("sequence", "peptide", "peptidesequence", "seq"),
)
CHARGE_NAMES = ("charge", "z", "chargestate", "precursorcharge", "chargez")
MASS_NAMES = ("mass", "neutralmass", "monoisotopicmass", "monomass", "massda", "monoisotopicmassda")
PROTEIN_NAMES = (
    *("protein", "proteins", "accession", "proteinaccession", "proteinid", "proteinids", "proteinname"),
    *("proteinlist", "proteinaccessions", "accessions"),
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
    "voltage": ("voltage", *VOLTAGE_NAMES),
    "start": ("start", "proteinstart", "peptidestart", "startposition"),
    "following": ("nextaa", "nextaminoacid", "nextresidue", "aminoacidafter"),
}
# Ignored columns that would have changed which ions are read.
_CONSEQUENTIAL = re.compile(r"modif|^mods?$|^ptms?$|qval|fdr|decoy|confidence|probab|^pep$|rank")
_MOST_NAMED = 12


def charges(sheet: Sheet) -> Column:
    """The column of charges, which may be written as `2` or `2+`, with NaN for an empty cell."""
    cells = [
        re.sub(r"^(\d+)\s*([+-])$", r"\2\1", cell) if cell[-1:] in "+-" else cell
        for cell in sheet.text("charge")
    ]
    signed = replace(sheet, cells=sheet.cells | {"charge": cells}) if "charge" in sheet else sheet
    return signed.within("charge", -MAX_CHARGE, MAX_CHARGE, whole=True)


def read(path: Path, default_charge: int | None = None) -> Listing:
    sheet = read_sheet(path, FIELDS, "a list of identifications")
    sheet.require("a list of identifications", "sequence or mass or mz")
    charge = _known_charges(sheet, default_charge)
    in_seconds = "rt" in sheet and ("minutes" not in sheet or not np.isnan(sheet.numbers("rt")).all())
    rt = sheet.within("rt", 0, 1e7) if in_seconds else 60 * sheet.within("minutes", 0, 1e7)
    mass, scan = sheet.within("mass", 1, MAX_MASS), sheet.within("scan", 0, 1e12, whole=True)
    mass = np.where(np.isnan(mass), mass_of(sheet.within("mz", 2, MAX_MASS), charge), mass)
    proteins, notes = split_proteins(sheet.items("protein"), ";", typed=True)
    sequence, run, decoy, contaminant = map(sheet.text, ("sequence", "run", "decoy", "contaminant"))
    score = np.full(len(sheet), np.nan)
    # Scores are of use only with decoys. Without decoys they are not read, and so may be any text.
    if any(map(is_flagged, decoy)) or any(map(has_decoy_name, set().union(*proteins))):
        score = -sheet.numbers("expect") if "expect" in sheet else sheet.numbers("score")
    q, rank = sheet.within("q", 0, 1), ranks(sheet)

    start, following, voltage = sheet.text("start"), sheet.text("following"), sheet.numbers("voltage")

    def match(row: int, text: str) -> Match:
        peptide = attempt(parse_peptide, text) if text else None
        if isinstance(peptide, PeptideError):
            raise sheet.error(row, f"the sequence {text[:60]!r} cannot be read: {peptide}")
        if not text and not mass[row] < MAX_MASS:
            raise sheet.error(
                row, "there is neither a sequence nor a plausible mass; give one, or remove the row"
            )
        return Match(
            peptide,
            charge.item(row),
            rt=rt.item(row),
            spectrum=f"{scan[row]:.0f}" if scan[row] >= 0 else "",
            proteins=proteins[row],
            run=run[row],
            decoy=is_flagged(decoy[row]) if "decoy" in sheet else None,
            q=q.item(row),
            mass=np.nan if text else mass.item(row),
            precursor=mass.item(row) if text else np.nan,  # beside a sequence, it may be the measured mass
            rejected=LOWER_RANK * (rank.item(row) > 1),
            contaminant=is_flagged(contaminant[row]),
            score=score.item(row),
            direction_known=False,
            voltage=voltage.item(row),
            starts=tuple(number(own) for own in start[row].split(";") if number(own) % 1 == 0),
            following=flank_after(text) or (following[row],),
        )

    return Listing(map(match, range(len(sheet)), sequence), [*notes, *_notes_on_columns(sheet)])


def _known_charges(sheet: Sheet, default: int | None) -> Column:
    """Each row's charge: from its column, else from a sequence such as `PEPTIDEK/2`, else the default."""
    charge = charges(sheet)
    for row, text in enumerate(sheet.text("sequence")):
        if not abs(charge[row]) > 0:
            written = re.search(r"/(\d{1,2})$", text)
            if not (written or default):
                raise sheet.error(row, "the charge is missing; give it in a column named charge")
            charge[row] = int(written[1]) if written else default
    return charge


def _notes_on_columns(sheet: Sheet) -> Iterator[Note]:
    if sheet.ignored:
        more = ", ..." * (len(sheet.ignored) > _MOST_NAMED)
        yield Note(f"ignored the columns {', '.join(sheet.ignored[:_MOST_NAMED])}{more}")
    if missed := [name for name in sheet.ignored if _CONSEQUENTIAL.search(plain_name(name))]:
        yield Note.warning(
            f"{', '.join(missed[:_MOST_NAMED])} could not be used, since this is not the table "
            "of a known engine. Write modifications into the sequence, confidence as a column q, and the "
            "rank of a match as a column rank"
        )
    if "protein" not in sheet:
        yield Note("it has no column protein, so there will be no proteins")
