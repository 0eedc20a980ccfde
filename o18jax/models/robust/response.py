"""Learns the instrument's response from the run's own isotope patterns.

    log(measured / true) = sum over k of slope[k] * ramp_k(log(true / detection limit))                 (R13)

Ramp k rises between two knots. Two kinds of residual inform the slopes: those of amounts against the known
pattern, and those of heights along the elution profile, where the pattern must stay the same. In both,
whatever a cluster's own parameters could absorb is removed first.

More 13C than theory has also raises the weaker peaks, so its share is learnt in the same step. It acts by a
peak's place in the pattern, and the response by its height.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from o18jax.data.calibration import KNOTS, Calibration
from o18jax.data.tables import Column, Ragged
from o18jax.executor import in_threads
from o18jax.models.robust import priors
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.chromatograms import ChromatogramFits
from o18jax.models.robust.known import Known
from o18jax.models.robust.unmix import FractionPosterior

_LOG_KNOTS = np.log(KNOTS)
_LEAST_RISE = 2.5  # a cluster's tallest spectrum over its weakest, from which it counts as an elution peak
_BLOCK = 100  # clusters whose terms fit the cache
_LEAST_CHANCE = 0.05  # of a bent curve; below it, the response is linear
_STEEPEST = 0.7  # keeps the measured height rising with the true one


def improve_response(
    last: Calibration,
    spectra: Ragged,
    known: Known,
    found: ChromatogramFits,
    given: Amounts,
    fit: FractionPosterior,
) -> Calibration:
    """The calibration after one Gauss-Newton step for the response and the share of 13C.

    The curve is shrunk towards a straight line, by the posterior chance that it is straight.
    """
    trusted = (1 - fit.interfered) * (1 - fit.false_match[:, None]) * (found.seen > 1)
    trusted *= found.neighbours <= priors.SLIGHT_NEIGHBOURS * found.amount
    trusted *= found.apex.max(axis=1, keepdims=True) > priors.TRAINING_APEX
    # Without an elution peak to check it by, a guessed pattern's own error would pass for a response.
    telling = ~(known.guessed & np.isnan(spectra.rows.get("time", np.nan)).all())
    rows = {"fitted": found.fitted, "residual": found.residual, "weight": found.weight}
    heights = Ragged(spectra.offsets, rows | {"limit": spectra.rows["limit"]})
    blocks = np.array_split(np.arange(len(trusted)), -(-len(trusted) // _BLOCK))
    along, by_peak = zip(
        *in_threads(lambda block: _along_elution(heights.take(block), trusted[block]), blocks), strict=True
    )
    across = _across_peaks(np.concatenate(by_peak), trusted * telling[:, None], known, given, fit)
    products, size = across.copy(), len(KNOTS) - 1
    products[1:, 1:] += sum(along) / priors.HEIGHTS_PER_OBSERVATION

    # The unknowns are the 13C share, less its prior mean, and then the slopes.
    information = products[:-1, :-1]
    now = np.r_[last.carbon13 - priors.CARBON13, np.diff(np.log(last.response)) / np.diff(_LOG_KNOTS)]
    gradient = products[:-1, -1] + information @ now
    slope_sd = np.where(KNOTS[:-1] < priors.LINEAR_FROM, priors.SLOPE_SD, priors.LINEAR_SLOPE_SD)
    bends = np.diff(np.eye(1 + size)[1:], axis=0)
    prior = np.diag(np.r_[priors.CARBON13_SD, slope_sd] ** -2)  # a precision
    prior += bends.T @ bends / priors.BEND_SD**2

    def solved(count: int) -> tuple[Column, float]:
        """The unknowns and the log marginal likelihood, if only the first `count` unknowns are free."""
        posterior, own = (information + prior)[:count, :count], prior[:count, :count]
        values = np.linalg.solve(posterior, gradient[:count])
        evidence = values @ gradient[:count] - np.linalg.slogdet(posterior)[1] + np.linalg.slogdet(own)[1]
        return np.pad(values, (0, len(now) - count)), evidence / 2

    (bent, for_bent), (straight, for_straight) = solved(len(now)), solved(1)
    chance = special.expit(for_bent - for_straight)
    carbon13, *slopes = straight + (bent - straight) * (chance if chance > _LEAST_CHANCE else 0)
    curve = np.concatenate([[0], np.cumsum(np.clip(slopes, -_STEEPEST, _STEEPEST) * np.diff(_LOG_KNOTS))])
    # A ratio ignores the scale. The curve is 1 where it is highest, far above the detection limit.
    response = np.exp(curve - curve[KNOTS >= 100].max())
    return replace(last, response=response, carbon13=priors.CARBON13 + float(carbon13))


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


def _across_peaks(
    terms: Column, trusted: Column, known: Known, given: Amounts, fit: FractionPosterior
) -> Column:
    """The weighted products of the 13C term, the ramps and the residual, from the amounts' patterns.

    `terms` [ion, peak, term] holds each chromatogram's mean of the ramps, and of the heights' residual.
    """
    fitted = np.nan_to_num(fit.fitted)
    weight = np.nan_to_num(trusted * _quotient(fitted**2, np.nan_to_num(given.variance)))
    residual = np.clip(_quotient(np.nan_to_num(given.amount) - fitted, fitted), -1, 1)
    forms = known.envelope.forms.copy()
    forms[~known.has_site, 1 + known.envelope.sites.background :] = 0
    # A little more 13C moves a share of each peak to the next.
    per_carbon = _quotient(np.pad(fitted, ((0, 0), (1, 0)))[:, :-1], fitted) - 1
    per_share = np.clip(per_carbon, -1, 10) * known.carbons[:, None]
    terms = np.dstack([per_share, terms[..., :-1], residual])
    own = np.concatenate([forms, np.nan_to_num(given.tilt)], axis=1)
    own = _quotient(own, fitted[:, None]) * (weight > 1e-9)[:, None]
    # Each error of the pattern has a standard normal prior, which one more observation of zero expresses.
    errors = given.tilt.shape[1]
    own, terms = np.pad(own, ((0, 0), (0, 0), (0, errors))), np.pad(terms, ((0, 0), (0, errors), (0, 0)))
    own[:, -errors:, -errors:] = np.eye(errors)
    weight = np.pad(weight, ((0, 0), (0, errors)), constant_values=1)
    own = _quotient(own, np.sqrt(np.einsum("nfj,nj->nf", own**2, weight))[..., None])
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
