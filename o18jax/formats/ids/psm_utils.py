"""The table of psm_utils, which MS2Rescore writes."""

import math
import re
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Listing, Match, attempt, neutral
from o18jax.formats.ids.rows import RANK_NAMES, Row, read_rows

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


def read(path: Path) -> Listing:
    return read_rows(path, "a psm_utils table", _TEXTS, _NUMBERS, needed=("peptide",)).listing(_match)


def _match(row: Row) -> Match:
    written = re.search(r"/(\d{1,2})$", row.peptide)
    charge = int(written[1]) if written else row.charge
    return row.match(attempt(parse_peptide, row.peptide))._replace(
        charge=charge,
        spectrum=row.spectrum,
        precursor=neutral(row.mz, charge),
        direction_known=False,  # the score is that of whichever engine the matches came from
        error=row.error if 0 <= row.error <= 1 else math.nan,
    )
