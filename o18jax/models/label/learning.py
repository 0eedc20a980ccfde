"""Learns what a run's label leaves open, and settles each ion's envelope with it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.data.calibration import Calibration
from o18jax.data.tables import Column, Table
from o18jax.models.label import exchange, tags
from o18jax.models.label.misfit import PeakAmounts, nuisance_slope, regress


class Settled(NamedTuple):
    envelope: Envelope  # with each ion's nuisance
    error: Column  # [ion, peak]: what one deviation of the nuisance adds to the amounts


def with_label_learnt(
    calibration: Calibration, ions: Table, envelope: Envelope, peaks: PeakAmounts
) -> Calibration:
    """The calibration with what these ions show of their label, which must be one that `is_learnt`."""
    if envelope.sites.background:
        return replace(calibration, exchange=exchange.learn_exchange(envelope, peaks, ions["sequence"]))
    if not peaks.has_site.any():
        return calibration
    learnt = tags.learn_chemistry(envelope, peaks, ions["sequence"] != "")
    conversion = np.nan if envelope.nuisance is None else learnt.conversion
    return replace(calibration, enrichment=learnt.enrichment, conversion=conversion)


def settle(calibration: Calibration, ions: Table, envelope: Envelope, peaks: PeakAmounts) -> Settled:
    """The envelopes with each ion's own nuisance, and the error of the amounts that this leaves."""
    if envelope.sites.background:
        nuisance, sd = exchange.reacted_shares(envelope, peaks, ions["sequence"], calibration.exchange)
    elif envelope.nuisance is not None:
        nuisance, sd = tags.convertible_residues(envelope, peaks, ions["sequence"] != "")
    else:
        return Settled(envelope, np.zeros_like(peaks.amount))
    envelope = replace(envelope, nuisance=nuisance)
    return Settled(envelope, sd[:, None] * nuisance_slope(envelope, regress(envelope, peaks).states))
