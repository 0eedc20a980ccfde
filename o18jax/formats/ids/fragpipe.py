"""FragPipe's psm.tsv."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.formats.ids.matches import Match, attempt, is_flagged, placed
from o18jax.formats.table import read_sheet

SIGNATURE = {"spectrum", "peptide", "assignedmodifications"}
_TEXTS = (
    "spectrum",
    "peptide",
    "assignedmodifications",
    "protein",
    "mappedproteins",
    "isdecoy",
    "iscontaminant",
)
_NUMBERS = ("charge", "retention", "qvalue", "calculatedpeptidemass")
_MODIFICATION = re.compile(r"(?i)(?:(\d{1,3})[A-Z]|([nc])(?:-term)?)\(\+?(-?\d{1,6}\.?\d*)\)", re.ASCII)


def read(path: Path) -> Iterator[Match]:
    sheet = read_sheet(path, {name: (name,) for name in (*_TEXTS, *_NUMBERS)}, "a FragPipe table")
    sheet.require("a FragPipe table", "charge")
    rows = zip(*map(sheet.text, _TEXTS), *(sheet.numbers(name).tolist() for name in _NUMBERS), strict=True)
    for spectrum, letters, modifications, protein, others, decoy, flag, charge, rt, q, mass in rows:
        proteins = (protein, *(name.strip() for name in others.split(",") if name.strip()))
        run = spectrum.rsplit(".", 3)[0]  # run.scan.scan.charge
        parsed = attempt(_peptide, letters, modifications)
        yield Match(
            parsed,
            charge,
            rt,
            spectrum,
            proteins,
            run,
            is_flagged(decoy),
            q,
            mass,
            contaminant=is_flagged(flag),
        )


def _peptide(letters: str, modifications: str) -> Peptide:
    tags: list[tuple[int, str | float]] = []
    for text in filter(None, map(str.strip, modifications.split(","))):
        if not (parts := _MODIFICATION.fullmatch(text)):
            raise PeptideError(f"the modification '{text[:40]}' has no position and mass")
        at, terminus, mass = parts.groups()
        tags.append((int(at) if at else 0 if terminus in "Nn" else len(letters) + 1, float(mass)))
    return placed(letters, tags)
