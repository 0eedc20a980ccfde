"""The table of psm_utils, which MS2Rescore writes."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import LOWER_RANK, Match, attempt, flag, neutral
from o18jax.formats.ids.rows import RANK_NAMES, read_rows

_TEXTS = {
    "peptide": ("peptidoform",),
    "spectrum": ("spectrumid",),
    "run": ("run",),
    "decoy": ("isdecoy",),
    "proteins": ("proteinlist",),
}
_NUMBERS = {
    "rt": ("retentiontime", "rt"),  # in the unit of whichever engine it came from
    "charge": ("charge", "precursorcharge"),
    "q": ("qvalue",),
    "error": ("pep",),
    "score": ("score",),
    "rank": RANK_NAMES,
    "mz": ("precursormz",),
}


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "a psm_utils table", _TEXTS, _NUMBERS, needed=("peptide",))
    lists, notes = split_proteins(rows.sheet.items("proteins"), ";")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        written = re.search(r"/(\d{1,2})$", row.peptide)
        charge = int(written[1]) if written else row.charge
        yield Match(
            attempt(parse_peptide, row.peptide),
            charge,
            rt=row.rt,
            spectrum=row.spectrum,
            proteins=proteins,
            run=row.run,
            decoy=flag(row.decoy),
            q=row.q,
            precursor=neutral(row.mz, charge),
            rejected=LOWER_RANK * (row.rank > 1),
            score=row.score,
            direction_known=False,  # it is the score of whichever engine the matches came from
            error=row.error if 0 <= row.error <= 1 else math.nan,
        )
