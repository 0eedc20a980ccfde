"""Percolator's own table of matches, as Crux also writes it. It has no masses."""

import math
import re
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.comet import read_peptide
from o18jax.formats.ids.matches import LOWER_RANK, UNNAMED, Listing, Match, attempt, flank_after
from o18jax.formats.ids.rows import Row, read_rows

_TEXTS = {"psm_id": ("psmid",), "peptide": ("peptide",), "proteins": ("proteinids",), "file": ("filename",)}
_NUMBERS = {"q": ("qvalue",), "rt": ("rt", "retentiontime")}
# A PSMId holds the run, scan, charge and rank, as Crux, MSFragger, MS-GF+ and Comet join them.
_NAMES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?:target|decoy)_(\d+)_(\d+)_(\d+)_(\d+)",
        r"(.+)\.(\d+)\.\d+\.(\d+)_(\d+)",
        r"(.+)_SII_\d+_\d+_(\d+)_(\d+)_(\d+)",
        r"(.+)_(\d+)_(\d+)_(\d+)",
    )
]


def read(path: Path) -> Listing:
    rows = read_rows(path, "a Percolator table", _TEXTS, _NUMBERS, overflow="proteins")
    # Percolator gives each protein a cell of its own, and Crux joins them by commas.
    listing = rows.listing(_match, split_proteins(rows.sheet.items("proteins"), ","))
    note = Note("it gives no masses, so a fixed modification that its sequences leave out cannot be added")
    return listing._replace(notes=[*listing.notes, note])


def _match(row: Row) -> Match:
    parts = next(filter(None, (name.fullmatch(row.psm_id[-500:]) for name in _NAMES)), None)
    if not parts:
        return Match(None, math.nan, rejected="whose PSMId gives no scan and charge")
    run, scan, charge, rank = parts.groups()
    sequence = re.sub(r"(?<=[A-Z\]])[2-9](?=\..$)", "", row.peptide)  # MSFragger appends the charge
    return Match(
        attempt(read_peptide, sequence),
        int(charge),
        rt=row.rt or math.nan,
        spectrum=scan,
        proteins=row.accessions,
        run=row.file or (UNNAMED + run if parts.re is _NAMES[0] else run),
        decoy=row.psm_id.startswith("decoy_") or None,
        q=row.q,
        following=flank_after(sequence),
        rejected=LOWER_RANK * (int(rank) > 1),
    )


def refuse_input(path: Path) -> Listing:
    raise InputError(
        f"{path}: this is a .pin file, the input of Percolator, and is not supported. Give Percolator's "
        "output, or the search engine's own table, such as FragPipe's psm.tsv."
    )
