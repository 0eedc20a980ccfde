"""What is known of each ion before any fit."""

from typing import NamedTuple

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column


class Known(NamedTuple):
    envelope: Envelope
    guessed: Column  # whether the natural pattern comes from the mass alone, rather than from a formula
    has_site: Column  # an ion without a site can only be light
    deamidated: Column
    terminus: Column  # the ion's row of `Calibration.terminus_weights`
    carbons: Column
    mass: Column
    merge_distance: Column  # ppm; NaN where the centroids can tell nothing of neighbours
    lead_error: Column  # of the log ratio, from reading channels that elute at different times
    nuisance_error: Column  # [ion, error, peak]: `Settled.error`, or no error for a label without a nuisance

    def take(self, rows: slice) -> "Known":
        return Known(self.envelope.take(rows), *(column[rows] for column in self[1:]))
