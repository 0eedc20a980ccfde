"""The exchange at the C-terminus of peptides that were digested in 18O water, where it is only a nuisance.

A C-terminus that exchanged slowly looks much like a site with less 18O. But a peptide's unmodified form has
no such site, so it shows the exchange alone, and the modified form is taken to have exchanged alike.
"""

import zlib
from dataclasses import replace

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.data.sequences import plain_key
from o18jax.data.tables import Column
from o18jax.engine.kernel import take_each
from o18jax.models.label.misfit import (
    PeakAmounts,
    likeliest_nuisance,
    nuisance_losses,
    nuisance_slope,
    regress,
    solved,
)

_REACTED = np.linspace(0, 1, 21)  # the shares that a search starts from
_NEWTON_STEPS = 3
_LEAST_SD, _MOST_SD = 0.004, 0.1  # of a peptide's reacted share; one that is less certain is not kept
_USUAL, _USUAL_SD, _USUAL_PEPTIDES = 0.88, 0.15, 5  # the default prior, and what it is worth in peptides
_ANY_SHARE = 0.03  # of the prior, which is spread evenly; a protein's own C-terminus does not exchange at all


def learn_exchange(envelope: Envelope, peaks: PeakAmounts, sequences: Column) -> Column:
    """The table [peptide, 3] of each unmodified peptide's key, reacted share and error, in order of key."""
    rows = np.flatnonzero(~peaks.has_site & (sequences != ""))
    reacted, variance = _measured(envelope.take(rows), take_each(peaks, rows))
    sound = variance < _MOST_SD**2
    keys, peptide = np.unique(_keys(sequences[rows][sound]), return_inverse=True)
    reacted, weight = reacted[sound], 1 / variance[sound]
    precision = np.bincount(peptide, weight, len(keys))
    mean = np.bincount(peptide, weight * reacted, len(keys)) / precision
    # Charges that disagree show an error that neither's own variance holds.
    scatter = np.bincount(peptide, weight * (reacted - mean[peptide]) ** 2, len(keys)) / precision
    return np.column_stack([keys, mean, np.sqrt(np.maximum(1 / precision, scatter) + _LEAST_SD**2)])


def reacted_shares(
    envelope: Envelope, peaks: PeakAmounts, sequences: Column, table: Column
) -> tuple[Column, Column]:
    """Each ion's reacted share, and the deviation of its prior. `table` comes from `learn_exchange`.

    An ion whose unmodified form was not seen has the run's peptides as its prior, and its peaks tell more.
    """
    keys, means, sds = np.vstack([table, [np.inf, _USUAL, _USUAL_SD]]).T
    partner = np.searchsorted(keys, wanted := _keys(sequences))
    reacted, sd = means[partner], sds[partner]
    alone = np.flatnonzero(keys[partner] != wanted)
    weight = np.append(np.ones(len(table)), _USUAL_PEPTIDES) / (len(table) + _USUAL_PEPTIDES)
    widths = np.hypot(sds, _REACTED[1])
    prior = (
        np.exp(-(((_REACTED[:, None] - means) / widths) ** 2) / 2) / (np.sqrt(2 * np.pi) * widths) @ weight
    )
    own = envelope.take(alone), take_each(peaks, alone)
    reacted[alone] = likeliest_nuisance(*own, _REACTED, np.log(prior + _ANY_SHARE))
    sd[alone] = np.sqrt(weight @ ((means - weight @ means) ** 2 + sds**2))
    return reacted, sd


def _keys(sequences: Column) -> Column:
    """A number for each peptide's residues, by which its forms find each other in the stored table."""
    return np.array([zlib.crc32(plain_key(text).encode()) for text in sequences.tolist()], float)


def _measured(envelope: Envelope, peaks: PeakAmounts) -> tuple[Column, Column]:
    """The reacted share that each ion's own peaks show, and its variance."""
    reacted = _REACTED[nuisance_losses(envelope, peaks, _REACTED).argmin(axis=1)]
    for _ in range(_NEWTON_STEPS):
        envelope = replace(envelope, nuisance=reacted)
        fit = regress(envelope, peaks)
        slope = nuisance_slope(envelope, fit.states)
        slope -= np.einsum("ns,nsk->nk", solved(fit.columns, fit.weight, slope), fit.columns)
        information = (fit.weight * slope**2).sum(axis=1) + 1e-9
        step = (fit.weight * slope * fit.residual).sum(axis=1) / information
        reacted = np.clip(reacted + step.clip(-_REACTED[1], _REACTED[1]), 0, 1)
    dispersion = (fit.weight * fit.residual**2).sum(axis=1) / (peaks.amount.shape[1] - 2)
    return reacted, np.maximum(dispersion, 1) / information
