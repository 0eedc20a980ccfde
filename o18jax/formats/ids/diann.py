"""DIA-NN's main report, as text or Parquet."""

import re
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
_HEAVY_CHANNELS = ("h", "heavy", "18", "18o", "o18", "4")
# Before version 2, a channel is written into the sequence: K(18O-K-H).
_CHANNEL_TAG = re.compile(r"\((?:18O|O18)[^()-]*-[A-Za-z]+-(\w+)\)")


def read(path: Path) -> Listing:
    return read_rows(path, "a DIA-NN report", _TEXTS, _NUMBERS).listing(_match)


def _match(row: Row) -> Match:
    channels = [row.channel, *_CHANNEL_TAG.findall(row.peptide)]
    heavy = any(channel.lower() in _HEAVY_CHANNELS for channel in channels)
    peptide = attempt(parse_peptide, _CHANNEL_TAG.sub("", row.peptide))
    if row.channel and not isinstance(peptide, Exception):  # the label's name is then on every channel
        peptide = peptide._replace(label_mass=0.0)
    return row.match(peptide)._replace(mass=neutral(row.mz, row.charge), heavy=heavy)
