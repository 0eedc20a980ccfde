"""Small regressions of each ion's amounts on its envelope, with heavy tails against interfered peaks."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column
from o18jax.models.instrument.signal import student_weight

_TAIL_DOF = 4.0
_REWEIGHINGS = 3
_STEP = 1e-3  # of the nuisance, for its derivative


class PeakAmounts(NamedTuple):
    """The amounts [ion, peak] of the ions' peaks, with NaN where a peak was not measured."""

    amount: Column
    variance: Column
    has_site: Column  # [ion]; an ion without a site has only the first state


class Regression(NamedTuple):
    states: Column  # [ion, state]: their amounts, which are not negative
    loss: Column  # [ion]: the negative log likelihood, up to a constant
    weight: Column  # [ion, peak]: the precision, lowered for an outlier
    columns: Column  # [ion, state, peak]: the design, with zeros for the states that are absent
    residual: Column  # [ion, peak]


def regress(envelope: Envelope, peaks: PeakAmounts) -> Regression:
    """Fits the amounts of the states by iteratively reweighted least squares."""
    measured = np.isfinite(peaks.amount + peaks.variance) & (peaks.variance > 0)
    amount, precision = np.where(measured, peaks.amount, 0), measured / np.where(measured, peaks.variance, 1)
    possible = np.ones(envelope.columns.shape[:2], bool)
    possible[:, 1:] = peaks.has_site[:, None]
    weight = precision
    for _ in range(_REWEIGHINGS):
        states = solved(envelope.columns * possible[..., None], weight, amount)
        columns = envelope.columns * (states > 0)[..., None]
        states = np.maximum(solved(columns, weight, amount), 0)
        residual = amount - np.einsum("ns,nsk->nk", states, columns)
        weight = precision * student_weight(residual**2 * precision, _TAIL_DOF)
    loss = (_TAIL_DOF + 1) / 2 * np.log1p(residual**2 * precision / _TAIL_DOF).sum(axis=1)
    return Regression(states, loss, weight, columns, residual)


def solved(columns: Column, weight: Column, values: Column) -> Column:
    """The weighted least-squares amounts [ion, column]. A column of zeros gets the amount 0."""
    gram = np.einsum("nak,nk,nbk->nab", columns, weight, columns)
    diagonal = np.einsum("naa->na", gram)
    diagonal += 1e-10 * diagonal + (diagonal == 0)
    return np.asarray(
        np.linalg.solve(gram, np.einsum("nak,nk->na", columns, weight * values)[..., None])[..., 0]
    )


def nuisance_slope(envelope: Envelope, states: Column) -> Column:
    """The derivative of the fitted amounts [ion, peak] by each ion's nuisance."""
    assert envelope.nuisance is not None
    moved = replace(envelope, nuisance=envelope.nuisance + _STEP)
    return np.asarray(np.einsum("ns,nsk->nk", states, moved.columns - envelope.columns) / _STEP)


def nuisance_losses(envelope: Envelope, peaks: PeakAmounts, values: Column) -> Column:
    """The loss [ion, value] if each ion's nuisance had each of these values."""
    count = len(peaks.amount)
    return np.column_stack(
        [regress(replace(envelope, nuisance=np.full(count, v)), peaks).loss for v in values]
    )


def likeliest_nuisance(envelope: Envelope, peaks: PeakAmounts, values: Column, log_prior: Column) -> Column:
    """The posterior mean of each ion's nuisance, over these values."""
    return np.asarray(special.softmax(log_prior - nuisance_losses(envelope, peaks, values), axis=1) @ values)
