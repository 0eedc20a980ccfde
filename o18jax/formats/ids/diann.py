"""DIA-NN's main report, as text or Parquet."""

import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.formats.ids.matches import Listing, Match, attempt, neutral
from o18jax.formats.ids.rows import Row, read_rows

_TEXTS = {
    "peptide": ("modifiedsequence",),
    "run": ("run", "filename"),
    "proteins": ("proteinids", "proteingroup"),
    "decoy": ("decoy",),
    "channel": ("channel",),
}
_NUMBERS = {"charge": ("precursorcharge",), "minutes": ("rt",), "q": ("qvalue",), "mz": ("precursormz",)}
_CHANNELS = {"m": "medium", "medium": "medium"} | dict.fromkeys(("h", "heavy", "18o", "o18"), "heavy")
_LABEL = r"(?i:18O|O18|SILAC|mTRAQ|Dimethyl|label)"
# Before version 2, a channel is written into the sequence: K(18O-K-H), or (mTRAQ-n-4).
_CHANNEL_TAG = re.compile(rf"\({_LABEL}[^()-]*-[A-Za-z]+-(\w+)\)")
# From version 2 it has a column, and the name of the label, or of its light form, is on every channel.
_SHARED_TAG = re.compile(rf"\((?:{_LABEL}|(?i:UniMod):(?:36|888))\)")


def read(path: Path) -> Listing:
    rows = read_rows(path, "a DIA-NN report", _TEXTS, _NUMBERS)
    written = {*rows.sheet.text("channel"), *_CHANNEL_TAG.findall("".join(rows.sheet.text("peptide")))}
    # Other channels are named by their extra daltons, such as 0, 4 and 8.
    numbers = sorted((name for name in written if name.isdecimal() and int(name) not in (0, 16)), key=int)
    channels = _CHANNELS | dict.fromkeys(numbers, "medium") | dict.fromkeys(numbers[-1:], "heavy")
    return rows.listing(partial(_match, channels=channels))


def _match(row: Row, channels: Mapping[str, str]) -> Match:
    names = [name.lower() for name in (row.channel, *_CHANNEL_TAG.findall(row.peptide))]
    text = _CHANNEL_TAG.sub("", row.peptide)
    peptide = attempt(parse_peptide, _SHARED_TAG.sub("", text) if row.channel else text)
    if row.channel and not isinstance(peptide, Exception):
        peptide = peptide._replace(label_mass=0.0, splits=())
    channel = next((channels[name] for name in names if name in channels), "light")
    return row.match(peptide)._replace(mass=neutral(row.mz, row.charge), channel=channel)
