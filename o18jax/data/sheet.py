"""A cohort's runs, as its sample sheet describes them."""

from pathlib import Path
from typing import NamedTuple


class Channels(NamedTuple):
    """The conditions and specimens in the two channels of one sample."""

    light: str  # the condition in each channel
    heavy: str
    light_source: str = ""  # the biological specimen in each; empty if the sheet does not say
    heavy_source: str = ""

    def specimens(self, sample: str) -> tuple[str, str]:
        """The names of the light and the heavy specimen. Without sources, they are unique to the sample."""
        return self.light_source or f"{sample}\tlight", self.heavy_source or f"{sample}\theavy"


class Entry(NamedTuple):
    name: str  # unique in the cohort
    run: Path
    ids: Path | None
    sample: str  # fractions and injections of one mixture share it
    channels: Channels  # with oxidation, both conditions are the sample's
    fraction: str = ""
