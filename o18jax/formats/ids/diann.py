"""DIA-NN's main report, as text or Parquet."""

import re
from collections.abc import Iterator
from pathlib import Path

from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.protein_cells import split_proteins
from o18jax.formats.ids.matches import Match, attempt, flag, neutral
from o18jax.formats.ids.rows import read_rows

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


def read(path: Path) -> Iterator[Match | str]:
    rows = read_rows(path, "a DIA-NN report", _TEXTS, _NUMBERS)
    lists, notes = split_proteins(rows.sheet.items("proteins"), ";")
    yield from notes
    for row, proteins in zip(rows, lists, strict=True):
        channels = [row.channel, *_CHANNEL_TAG.findall(row.peptide)]
        heavy = any(channel.lower() in _HEAVY_CHANNELS for channel in channels)
        peptide = attempt(parse_peptide, _CHANNEL_TAG.sub("", row.peptide))
        if row.channel and not isinstance(peptide, Exception):  # the label's name is then on every channel
            peptide = peptide._replace(label_mass=0.0)
        yield Match(
            peptide,
            row.charge,
            rt=60 * row.minutes,
            proteins=proteins,
            run=row.run,
            decoy=flag(row.decoy),
            q=row.q,
            mass=neutral(row.mz, row.charge),
            heavy=heavy,
        )
