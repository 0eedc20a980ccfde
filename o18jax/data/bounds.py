"""The statuses that follow from the interval of an ion's, peptide's or protein's ratio."""

from collections.abc import Collection

import numpy as np

from o18jax.chemistry.readout import RATIO, READOUTS, Readout
from o18jax.data.status import Status
from o18jax.data.tables import Column

ONE_CHANNEL_BOUND = 0.5  # a channel counts as absent only if it is surely below this share of the other


def interval_reasons(low: Column, high: Column, readout: Readout) -> dict[Status, Column]:
    """For each status, the rows whose ratio interval calls for it. An open end is 0 or infinite."""
    return {
        Status.LIGHT_ONLY: (low <= 0) & (high < ONE_CHANNEL_BOUND) & ("light" in readout.lone_channels),
        Status.HEAVY_ONLY: (high == np.inf)
        & (low > 1 / ONE_CHANNEL_BOUND)
        & ("heavy" in readout.lone_channels),
        Status.IMPRECISE: ~readout.is_precise(low, high),
    }


def readout_of(columns: Collection[str]) -> Readout:
    """The readout of a table of results that has these columns."""
    return next((readout for readout in READOUTS if readout.is_share and readout.column in columns), RATIO)
