"""A cohort's runs."""

from pathlib import Path
from typing import NamedTuple


class Entry(NamedTuple):
    name: str  # unique in the cohort
    run: Path
    ids: Path | None
    sample: str  # fractions and injections of one mixture share it
    light: str  # the condition in each channel; with oxidation, both are the sample's
    heavy: str
