"""The PSM section of mzTab 1.0."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.proforma import Tag, placed
from o18jax.data.errors import InputError
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.files import path_of_uri
from o18jax.formats.ids.matches import (
    LOWER_RANK,
    Q_VALUE,
    UNNAMED,
    Listing,
    Match,
    attempt,
    flag,
    main_score,
    neutral,
    number,
)
from o18jax.formats.text import read_lines

_RANK = re.compile(r"opt_global_(?:(?:psm|hit)_?)?rank")
_PARAMETER = re.compile(r"\[[^][]*\]")  # a score or a neutral loss, in a list of modifications
_MODIFICATION = re.compile(r"(?:(\d{1,4}|null)[\d|]*-)?(.+)", re.ASCII)


def read(path: Path) -> Listing:
    """The file's PSMs. A row should name one protein, but some programs join several by commas."""
    matches = list(_matches(path))
    described = (line.split("\t")[1].strip() for line in read_lines(path) if line.startswith("PRT\t"))
    lists, notes = split_proteins([match.proteins[0] for match in matches], ",", known=described)
    return Listing((match._replace(proteins=own) for match, own in zip(matches, lists, strict=True)), notes)


def _matches(path: Path) -> Iterator[Match]:
    """The PSM rows, each with its whole cell `accession` as one protein."""
    metadata, header = dict[str, str](), list[str]()
    q_columns: list[str] = []
    for place, line in enumerate(read_lines(path), 1):
        kind, *cells = (cell.strip() for cell in line.rstrip("\n").split("\t"))
        if kind == "MTD" and len(cells) > 1:
            metadata[cells[0].replace("]_", "]-")] = cells[1]  # Proteome Discoverer writes ms_run[1]_location
        elif kind == "PSH":
            header = [cell.lower() for cell in cells if cell]
            q_columns = [name for name in header if Q_VALUE.search(name + metadata.get(f"psm_{name}", ""))]
        elif kind == "PSM":
            if not 0 < len(header) <= len(cells):
                raise InputError(
                    f"{path}, line {place}: the PSM row does not fill its PSH header; "
                    "the file is probably truncated. Export it again."
                )
            row = {name: cell for name, cell in zip(header, cells, strict=False) if cell != "null"}
            source, _, spectrum = row.get("spectra_ref", "").split("|")[0].partition(":")
            charge = number(row.get("charge"))
            peptide = attempt(_peptide, row.get("sequence", ""), row.get("modifications", ""))
            location = metadata.get(f"{source}-location", "null")
            scores = [(metadata.get(f"psm_{name}", name), row[name]) for name in row if "_score[" in name]
            score = main_score(scores)
            rank = number(next((cell for name, cell in row.items() if _RANK.fullmatch(name)), None))
            yield Match(
                peptide,
                charge,
                rt=number(re.split("[|,]", row.get("retention_time", ""))[0]),
                spectrum=spectrum,
                proteins=(row.get("accession", ""),),
                run=UNNAMED + source if location in ("null", "") else path_of_uri(location),
                decoy=flag(next((cell for name, cell in row.items() if "decoy" in name), None)),
                q=number(row.get(q_columns[0])) if q_columns else math.nan,
                mass=_mass(number(row.get("calc_mass_to_charge")), charge, peptide),
                score=score.value,
                direction_known=score.direction_known,
                rejected=LOWER_RANK * (rank > 1),
                starts=tuple(map(number, row.get("start", "").split(","))),
                following=tuple(row.get("post", "").split(",")),
            )


def _mass(mz: float, charge: float, peptide: Peptide | PeptideError) -> float:
    """The neutral mass. The charge is inferred, since some programs give all of a peptide's PSMs one m/z."""
    if isinstance(peptide, Peptide) and mz > 2 and charge > 0:
        charge = round(peptide.mass / (mz - PROTON))
    return neutral(mz, charge)


def _peptide(letters: str, modifications: str) -> Peptide:
    """The peptide from its residues and modifications. Of several possible sites, the first is used."""
    tags: list[Tag] = []
    for text in _PARAMETER.sub("", modifications).split(","):
        if text.strip(" -0123456789|") and (parts := _MODIFICATION.fullmatch(text.strip())):
            at, name = parts.groups()
            name = re.sub(r"(?i)^chemmod:\+?(?=[a-z])", "Formula:", re.sub(r"(?i)^chemmod:(?=\d)", "+", name))
            tags.append((int(at) if at and at != "null" else len(letters), name))
    return placed(letters, tags)
