"""What a label's heavy fraction means: a ratio of two samples, or a share within one specimen."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.isotopes import Floats


class Readout(NamedTuple):
    """The answer that a label gives. Every table has the ratio, and a share adds columns of its own."""

    column: str  # the column that holds the answer; `_low` and `_high` hold its interval
    widest: float  # of a precise result: the greatest high / low of a ratio, or high - low of a share
    is_share: bool = False  # each run holds one specimen, and each site has a share of its own
    counts_light: bool = False  # the share is that of the light form, rather than of the heavy form
    # The channels that may be the only one seen, and then give a bound and no answer.
    lone_channels: tuple[str, ...] = ("light", "heavy")
    # Where the unmodified peptides are measured too: the column of the sites that holds the light form's
    # share of all molecules, modified or not.
    site_share: str = ""
    gross: float = 0.5  # a larger error is gross: of a log2 ratio, or of a share

    @property
    def share_columns(self) -> tuple[str, ...]:
        """The names of the share and of the two ends of its interval. A ratio has none."""
        return (self.column, f"{self.column}_low", f"{self.column}_high") if self.is_share else ()

    def shares(
        self, heavy_fraction: NDArray[Any], ratio_low: Floats, ratio_high: Floats
    ) -> dict[str, Floats]:
        """The `share_columns`, from the heavy fraction and the ratio's interval, whose ends may be open."""
        light = (1 - heavy_fraction, 1 / (1 + ratio_high), 1 / (1 + ratio_low))
        values = light if self.counts_light else (heavy_fraction, 1 - light[2], 1 - light[1])
        return dict(zip(self.share_columns, values, strict=False))

    def of_ratio(self, ratio: Floats | float) -> Floats:
        """The answer that belongs to a ratio of heavy over light."""
        light = 1 / (1 + np.asarray(ratio))
        return np.asarray((light if self.counts_light else 1 - light) if self.is_share else ratio)

    def is_precise(self, ratio_low: Floats, ratio_high: Floats) -> NDArray[np.bool_]:
        """Whether each interval is narrow enough. That of a share may have an open end, at 0 or 1."""
        if self.is_share:
            return np.asarray(1 / (1 + ratio_low) - 1 / (1 + ratio_high) < self.widest)
        return np.asarray(ratio_high < self.widest * ratio_low)


RATIO = Readout("ratio", widest=2.5)
# A methionine without any 18O is more likely a failed labelling than a wholly oxidised site.
OXIDISED = Readout(
    "oxidised", widest=0.1, is_share=True, counts_light=True, lone_channels=("light",), gross=0.05
)
# An oxidised share is usually a few percent, but an artefact's may be anything, so it can be less precise.
ARTEFACT = Readout(
    "artefact", widest=0.2, is_share=True, lone_channels=(), gross=0.15, site_share="deamidated"
)
READOUTS = (RATIO, OXIDISED, ARTEFACT)
