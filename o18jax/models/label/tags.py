"""Learns a tag's enrichment from the peaks below each channel, and any conversion from its satellite."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import optimize, special

from o18jax.chemistry.envelope import Chemistry, Envelope
from o18jax.data.tables import Column
from o18jax.engine.kernel import take_each
from o18jax.models.label.misfit import PeakAmounts, likeliest_nuisance, nuisance_losses, regress

_TRAINING_IONS = 200  # the strongest, since the telling peaks are a tenth as tall as the others
_CONVERTIBLE = np.arange(4.0)  # the counts of such residues that an ion without a sequence is tried with
# For each learnt field of `Chemistry`: its range, and the deviation of its prior around the typical value.
_RANGES = {"enrichment": (0.9, 1.0, 0.01), "conversion": (0.0, 0.6, 0.1)}


def learn_chemistry(envelope: Envelope, peaks: PeakAmounts, is_named: Column) -> Chemistry:
    """The chemistry that explains the strongest ions best. `is_named` marks the ions that have a sequence."""
    precision = np.nansum(peaks.amount**2 / np.fmax(peaks.variance, 1e-300), axis=1)
    order = np.lexsort((np.nansum(peaks.amount, axis=1), is_named))
    rows = order[(peaks.has_site & (precision > 0))[order]][-_TRAINING_IONS:]
    envelope, peaks, chemistry = envelope.take(rows), take_each(peaks, rows), envelope.chemistry
    unknown = np.flatnonzero(~is_named[rows] & (envelope.nuisance is not None))

    def loss(value: float, name: str) -> float:
        trial = replace(envelope, chemistry=_with(chemistry, name, value))
        losses = regress(trial, peaks).loss
        if len(unknown):
            by_count = nuisance_losses(trial.take(unknown), take_each(peaks, unknown), _CONVERTIBLE)
            losses[unknown] = -special.logsumexp(_log_prior(trial)[unknown] - by_count, axis=1)
        return float(losses.sum() + ((value - getattr(Chemistry(), name)) / _RANGES[name][2]) ** 2 / 2)

    for name in _RANGES if envelope.nuisance is not None else ["enrichment"]:
        low, high, sd = _RANGES[name]
        best = optimize.minimize_scalar(loss, bounds=(low, high), args=(name,), options={"xatol": sd / 100})
        chemistry = _with(chemistry, name, float(best.x))
    return chemistry


def convertible_residues(envelope: Envelope, peaks: PeakAmounts, is_named: Column) -> tuple[Column, Column]:
    """Each ion's number of convertible residues, and the deviation of that number's prior.

    A sequence gives the number. Without one, the satellite's height tells it.
    """
    assert envelope.nuisance is not None
    count, rows = envelope.nuisance.copy(), np.flatnonzero(~is_named)
    unnamed = envelope.take(rows)
    count[rows] = likeliest_nuisance(unnamed, take_each(peaks, rows), _CONVERTIBLE, _log_prior(unnamed))
    return count, np.sqrt(envelope.nuisance) * ~is_named


def _with(chemistry: Chemistry, name: str, value: Any) -> Chemistry:
    return chemistry._replace(**{name: value})


def _log_prior(envelope: Envelope) -> Column:
    """Poisson's log chance [ion, count] of each of `_CONVERTIBLE`, around what the mass suggests."""
    assert envelope.nuisance is not None
    mean = envelope.nuisance[:, None]
    return np.asarray(special.xlogy(_CONVERTIBLE, mean) - mean - special.gammaln(_CONVERTIBLE + 1))
