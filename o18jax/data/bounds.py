"""The statuses that follow from the interval of an ion's, peptide's or protein's ratio."""

import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table

WIDEST_INTERVAL = 2.5  # the greatest ratio_high / ratio_low of a precise result
WIDEST_OXIDISED = 0.1  # the greatest oxidised_high - oxidised_low of a precise result
ONE_CHANNEL_BOUND = 0.5  # a channel counts as absent only if it is surely below this share of the other


def interval_reasons(low: Column, high: Column, oxidation: bool) -> dict[Status, Column]:
    """For each status, the rows whose ratio interval calls for it. An open end is 0 or infinite."""
    # An oxidised share near zero is an answer, though its ratio has no upper bound.
    precise = 1 / (1 + low) - 1 / (1 + high) < WIDEST_OXIDISED if oxidation else high < WIDEST_INTERVAL * low
    return {
        Status.LIGHT_ONLY: (low <= 0) & (high < ONE_CHANNEL_BOUND),
        Status.HEAVY_ONLY: (high == np.inf) & (low > 1 / ONE_CHANNEL_BOUND) & (not oxidation),
        Status.IMPRECISE: ~precise,
    }


def oxidised_columns(fraction: Column, low: Column, high: Column) -> Table:
    """The oxidised share and its interval, from the heavy fraction and the ends of the ratio's interval."""
    return {"oxidised": 1 - fraction, "oxidised_low": 1 / (1 + high), "oxidised_high": 1 / (1 + low)}
