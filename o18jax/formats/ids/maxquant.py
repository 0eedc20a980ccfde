"""MaxQuant's evidence.txt and msms.txt."""

import math
import re
from functools import partial
from pathlib import Path

from o18jax.chemistry.label import THREE_CHANNELS, TWO_CHANNELS
from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Listing, Match, attempt, is_flagged, neutral
from o18jax.formats.ids.rows import Row, read_rows

_TEXTS = {
    "peptide": ("modifiedsequence",),
    "scan": ("scannumber", "msmsscannumber"),
    "proteins": ("proteins",),
    "run": ("rawfile",),
    "decoy": ("reverse", "decoy"),
    "contaminant": ("potentialcontaminant", "contaminant"),
}
_NUMBERS = {
    "charge": ("charge",),
    "minutes": ("retentiontime",),
    "mass": ("mass",),
    "error": ("pep",),
    "channel": ("labelingstate",),
    "fragmented": ("msmsmz",),
    "light": ("maxintensitymz0",),
    "second": ("maxintensitymz1",),
    "third": ("maxintensitymz2",),
    "medium_amount": ("intensitym",),
}
_PHOSPHO = re.compile(r"(?<=[A-Z_)])p([STY])")


def read(path: Path) -> Listing:
    rows = read_rows(path, "a MaxQuant table", _TEXTS, _NUMBERS)
    sheet = rows.sheet
    has_three = "third" in sheet or "medium_amount" in sheet or (sheet.numbers("channel") == 2).any()
    return rows.listing(partial(_match, channels=THREE_CHANNELS if has_three else TWO_CHANNELS))


def _match(row: Row, channels: tuple[str, ...]) -> Match:
    """MaxQuant writes no label into a sequence. It numbers the channels, and gives the m/z of each."""
    match = row.match(attempt(parse_peptide, _PHOSPHO.sub(r"\1(ph)", row.peptide)))
    measured = {number: mz for number, mz in enumerate((row.light, row.second, row.third)) if mz > 0}
    number = row.channel
    if math.isnan(number) and row.fragmented > 0:  # a row of all the channels together names none
        number = min(measured, key=lambda own: abs(measured[own] - row.fragmented), default=0)
    return match._replace(
        decoy=is_flagged(row.decoy) or row.proteins.startswith("REV__"),
        score=-row.error,
        channel=channels[min(int(number), len(channels) - 1)] if number > 0 else "light",
        channel_masses=tuple(neutral(mz, row.charge) for mz in measured.values()),
        chimeric=True,
    )
