"""What an interval says of a ratio, at any level. An open end is 0 or infinite."""

import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table

WIDEST_INTERVAL = 2.5  # ratio_high / ratio_low
WIDEST_OXIDISED = 0.1  # oxidised_high - oxidised_low
ONE_CHANNEL_BOUND = 0.5  # a channel is absent only if it is known to be weaker than this against the other


def interval_reasons(low: Column, high: Column, oxidation: bool) -> dict[Status, Column]:
    """An oxidised share near zero is an answer, though its ratio has no upper bound."""
    precise = 1 / (1 + low) - 1 / (1 + high) < WIDEST_OXIDISED if oxidation else high < WIDEST_INTERVAL * low
    return {
        Status.LIGHT_ONLY: (low <= 0) & (high < ONE_CHANNEL_BOUND),
        Status.HEAVY_ONLY: (high == np.inf) & (low > 1 / ONE_CHANNEL_BOUND) & (not oxidation),
        Status.IMPRECISE: ~precise,
    }


def oxidised_columns(fraction: Column, low: Column, high: Column) -> Table:
    """From the heavy fraction, and the ends of the ratio's interval."""
    return {"oxidised": 1 - fraction, "oxidised_low": 1 / (1 + high), "oxidised_high": 1 / (1 + low)}
