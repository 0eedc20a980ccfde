"""A cohort's runs."""

from pathlib import Path
from typing import NamedTuple


class Channels(NamedTuple):
    """What one sample holds."""

    light: str  # the condition in each channel
    heavy: str
    light_source: str = ""  # the biological specimen in each; empty if the sheet does not say
    heavy_source: str = ""

    def specimens(self, sample: str) -> tuple[str, str]:
        """Without sources, each sample has two of its own."""
        return self.light_source or f"{sample}\tlight", self.heavy_source or f"{sample}\theavy"


class Entry(NamedTuple):
    name: str  # unique in the cohort
    run: Path
    ids: Path | None
    sample: str  # fractions and injections of one mixture share it
    channels: Channels  # with oxidation, both conditions are the sample's
    fraction: str = ""
