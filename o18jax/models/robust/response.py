"""Learns the instrument's response from the run's own isotope patterns.

    log(measured / true) = sum over k of slope[k] * ramp_k(log(true / detection limit))                 (R13)

Ramp k rises between two knots. Two kinds of residual inform the slopes: those of amounts against the known
pattern, and those of heights along the elution profile, where the pattern must stay the same. In both,
whatever a cluster's own parameters could absorb is removed first.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.chemistry.envelope import Envelope
from o18jax.data.calibration import KNOTS
from o18jax.data.tables import Column, Ragged
from o18jax.engine.threads import in_threads
from o18jax.models.robust import priors
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.chromatograms import Chromatograms
from o18jax.models.robust.unmix import Posterior

_LOG_KNOTS = np.log(KNOTS)
_LEAST_RISE = 2.5
_BLOCK = 100  # clusters whose terms fit the cache
_STEEPEST = 0.7  # keeps the measured height rising with the true one


class Known(NamedTuple):
    """What is known of each ion's pattern before any fit."""

    envelope: Envelope
    guessed: Column  # its natural pattern is not that of a formula
    has_site: Column  # otherwise it can only be light
    telling: Column  # its pattern may teach the response


def improve_response(
    response: Column, spectra: Ragged, known: Known, found: Chromatograms, given: Amounts, fit: Posterior
) -> tuple[Column, float]:
    """One Gauss-Newton step. Gives the curve, and the probability that it is not a straight line."""
    trusted = (1 - fit.interfered) * (1 - fit.false_match[:, None]) * (found.seen > 1)
    rows = {"fitted": found.fitted, "residual": found.residual, "weight": found.weight}
    heights = Ragged(spectra.offsets, rows | {"limit": spectra.rows["limit"]})
    blocks = np.array_split(np.arange(len(trusted)), -(-len(trusted) // _BLOCK))
    along, by_peak = zip(
        *in_threads(lambda block: _along_elution(heights.take(block), trusted[block]), blocks), strict=True
    )
    across = _across_peaks(np.concatenate(by_peak), trusted * known.telling[:, None], known, given, fit)
    products = sum(along) / priors.HEIGHTS_PER_OBSERVATION + across

    information, size = products[:-1, :-1], len(KNOTS) - 1
    gradient = products[:-1, -1] + information @ (np.diff(np.log(response)) / np.diff(_LOG_KNOTS))
    slope_sd = np.where(KNOTS[:-1] < priors.LINEAR_FROM, priors.SLOPE_SD, priors.LINEAR_SLOPE_SD)
    bends = np.diff(np.eye(size), axis=0)
    prior = np.eye(size) / slope_sd**2 + bends.T @ bends / priors.BEND_SD**2  # a precision
    slopes = np.linalg.solve(information + prior, gradient)
    log_odds = (
        slopes @ gradient - np.linalg.slogdet(information + prior)[1] + np.linalg.slogdet(prior)[1]
    ) / 2
    curve = np.concatenate([[0], np.cumsum(np.clip(slopes, -_STEEPEST, _STEEPEST) * np.diff(_LOG_KNOTS))])
    # Only differences matter to a ratio. The curve is 1 where it is highest, well clear of the limit.
    return np.exp(curve - curve[KNOTS >= 100].max()), float(special.expit(log_odds))


def _along_elution(spectra: Ragged, trusted: Column) -> tuple[Column, Column]:
    """The weighted products of the ramps and the residual, and each chromatogram's mean of those terms."""
    rows, owners = spectra.rows, spectra.owners
    weight = rows["weight"] * rows["fitted"] ** 2 * trusted[owners]
    level = np.log(np.maximum(rows["fitted"] / rows["limit"][:, None], 1e-9))
    lower, upper = _LOG_KNOTS[:-1, None, None], _LOG_KNOTS[1:, None, None]
    # [term, peak, row]: with the longest axis last, every sum runs in vectors.
    level, weight = level.T.copy(), weight.T.copy()
    terms = np.vstack([level.clip(lower, upper) - upper, _quotient(rows["residual"], rows["fitted"]).T[None]])
    starts = spectra.offsets[:-1]
    peak_weight, row_weight = np.add.reduceat(weight, starts, axis=-1), weight.sum(axis=0)
    means = []
    for _ in range(2):  # the amounts absorb each peak's mean, and the profile each spectrum's
        means.append(_quotient(np.add.reduceat(weight * terms, starts, axis=-1), peak_weight))
        terms -= means[-1].repeat(spectra.counts, axis=-1)
        terms -= _quotient(np.einsum("kr,tkr->tr", weight, terms), row_weight)[:, None]
    # Replicate spots are all about as tall, and the taller ones may well have another ratio.
    size = rows["fitted"].sum(axis=1)
    rises = spectra.reduce(np.maximum, size) > _LEAST_RISE * spectra.reduce(np.minimum, size)
    return _products(terms, weight * rises[owners]), means[0].T


def _across_peaks(terms: Column, trusted: Column, known: Known, given: Amounts, fit: Posterior) -> Column:
    """`terms` is [ion, peak, term]. The last term becomes the amounts' residual."""
    fitted, (sites, pattern) = np.nan_to_num(fit.fitted), known.envelope
    weight = np.nan_to_num(trusted * _quotient(fitted**2, np.nan_to_num(given.variance)))
    terms[..., -1] = np.clip(_quotient(np.nan_to_num(given.amount) - fitted, fitted), -1, 1)
    forms = known.envelope.forms
    forms[~known.has_site, 1:] = 0
    # Averagine may have too many or too few neutrons for a whole proteome, which would look like a slope.
    tilted = Envelope(sites, pattern * np.arange(sites.peaks))
    tilt = tilted.heights(fit.light, fit.heavy, fit.incorporation).sum(axis=1)
    tilt = _quotient(np.nan_to_num(tilt), fitted.sum(axis=1)[:, None]) * known.guessed[:, None]
    own = _quotient(np.concatenate([forms, tilt[:, None]], axis=1), fitted[:, None])
    gram = np.einsum("nfj,nj,ngj->nfg", own, weight, own)
    absorbed = np.linalg.pinv(gram, hermitian=True) @ np.einsum("nfj,nj,njk->nfk", own, weight, terms)
    left = terms - np.einsum("nfj,nfk->njk", own, absorbed)
    # A strong cluster is so precise that a slight fault in it would bend the curve on its own.
    misfit = (weight * left[..., -1] ** 2).sum(axis=1, keepdims=True)
    return _products(np.moveaxis(left, -1, 0), weight / (1 + misfit / priors.USUAL_MISFIT))


def _products(values: Column, weight: Column) -> Column:
    flat = values.reshape(len(values), -1)
    # Not BLAS, whose rounding depends on its number of threads.
    return np.asarray(np.einsum("an,bn->ab", flat * weight.ravel(), flat))


def _quotient(numerator: Column, denominator: Column) -> Column:
    return np.asarray(numerator / np.where(denominator > 1e-100, denominator, np.inf))
