"""Learns the instrument's response from the run's own isotope patterns.

The logarithm of the response is piecewise linear in that of the height. Two kinds of residual inform its
slopes: those of traces against the known pattern, and those of heights along the elution profile, where
the pattern must stay the same. In both, whatever a cluster's own parameters could absorb is removed first.
"""

import numpy as np
from scipy import special

from o18jax.chemistry.label import form_amounts, form_patterns
from o18jax.data.calibration import KNOTS
from o18jax.data.tables import Column, Ragged, Table
from o18jax.engine.threads import in_threads

_LOG_KNOTS = np.log(KNOTS)
_SLOPE_SD = np.where(KNOTS[:-1] < 500, 0.15, 0.02)  # far above the limit, instruments are nearly linear
_BEND_SD = 0.1
_USUAL_MISFIT = 10.0  # of one cluster, in squared deviations
_LEAST_RISE = 2.5
_BLOCK = 100  # clusters whose terms fit the cache
_STEEPEST = 0.7  # keeps the measured height rising with the true one
_CORRELATION = 4.0  # neighbouring heights share errors, so each is worth less than one observation


def improve_response(
    response: Column, spectra: Ragged, traces: Table, evidence: Table, fit: Table
) -> tuple[Column, float]:
    """One Gauss-Newton step. Gives the curve, and the probability that it is not a straight line."""
    trusted = (1 - fit["spoilt"]) * (1 - fit["junk"][:, None]) * (traces["seen"] > 1)
    rows = {name: traces[name] for name in ("fitted", "residual", "weight")} | {
        "limit": spectra.rows["limit"]
    }
    fitted = Ragged(spectra.offsets, rows)
    blocks = np.array_split(np.arange(len(trusted)), -(-len(trusted) // _BLOCK))
    along, by_trace = zip(
        *in_threads(lambda block: _along_traces(fitted.take(block), trusted[block]), blocks), strict=True
    )
    products = sum(along) / _CORRELATION + _across_traces(np.concatenate(by_trace), trusted, evidence, fit)

    information, size = products[:-1, :-1], len(KNOTS) - 1
    pull = products[:-1, -1] + information @ (np.diff(np.log(response)) / np.diff(_LOG_KNOTS))
    bends = np.diff(np.eye(size), axis=0)
    prior = np.eye(size) / _SLOPE_SD**2 + bends.T @ bends / _BEND_SD**2
    slopes = np.linalg.solve(information + prior, pull)
    log_odds = (slopes @ pull - np.linalg.slogdet(information + prior)[1] + np.linalg.slogdet(prior)[1]) / 2
    curve = np.concatenate([[0], np.cumsum(np.clip(slopes, -_STEEPEST, _STEEPEST) * np.diff(_LOG_KNOTS))])
    # Only differences matter to a ratio. The curve is 1 where it is highest, well clear of the limit.
    return np.exp(curve - curve[KNOTS >= 100].max()), float(special.expit(log_odds))


def _along_traces(spectra: Ragged, trusted: Column) -> tuple[Column, Column]:
    """The weighted products of the slopes' terms and the residual, and each trace's mean of those."""
    rows, owners = spectra.rows, spectra.owners
    weight = rows["weight"] * rows["fitted"] ** 2 * trusted[owners]
    level = np.log(np.maximum(rows["fitted"] / rows["limit"][:, None], 1e-9))
    lower, upper = _LOG_KNOTS[:-1, None, None], _LOG_KNOTS[1:, None, None]
    # [term, peak, row]: with the longest axis last, every sum runs in vectors.
    level, weight = level.T.copy(), weight.T.copy()
    along = np.vstack([level.clip(lower, upper) - upper, _quotient(rows["residual"], rows["fitted"]).T[None]])
    starts = spectra.offsets[:-1]
    trace_weight, row_weight = np.add.reduceat(weight, starts, axis=-1), weight.sum(axis=0)
    means = []
    for _ in range(2):
        means.append(_quotient(np.add.reduceat(weight * along, starts, axis=-1), trace_weight))
        along -= means[-1].repeat(spectra.counts, axis=-1)
        along -= _quotient(np.einsum("kr,tkr->tr", weight, along), row_weight)[:, None]
    # Replicate spots are all about as tall, and the taller ones may well have another ratio.
    size = rows["fitted"].sum(axis=1)
    rises = spectra.reduce(np.maximum, size) > _LEAST_RISE * spectra.reduce(np.minimum, size)
    return _products(along, weight * rises[owners]), means[0].T


def _across_traces(by_trace: Column, trusted: Column, evidence: Table, fit: Table) -> Column:
    fitted = np.nan_to_num(fit["fitted"])
    weight = np.nan_to_num(trusted * _quotient(fitted**2, np.nan_to_num(evidence["variance"])))
    by_trace[..., -1] = np.clip(_quotient(np.nan_to_num(evidence["height"]) - fitted, fitted), -1, 1)
    forms = form_patterns(evidence["pattern"])
    # Averagine may have too many or too few neutrons for a whole proteome, which would look like a slope.
    amounts = np.column_stack(form_amounts(fit["light"], fit["heavy"], fit["incorporation"]))
    tilt = np.einsum("nf,nfk->nk", amounts, form_patterns(evidence["pattern"] * np.arange(forms.shape[-1])))
    tilt = _quotient(np.nan_to_num(tilt), fitted.sum(axis=1)[:, None]) * evidence["guessed"][:, None]
    own = _quotient(np.concatenate([forms, tilt[:, None]], axis=1), fitted[:, None])
    gram = np.einsum("nfj,nj,ngj->nfg", own, weight, own)
    absorbed = np.linalg.pinv(gram, hermitian=True) @ np.einsum("nfj,nj,njk->nfk", own, weight, by_trace)
    left = by_trace - np.einsum("nfj,nfk->njk", own, absorbed)
    # A strong cluster is so precise that a slight fault in it would bend the curve on its own.
    misfit = (weight * left[..., -1] ** 2).sum(axis=1, keepdims=True)
    return _products(np.moveaxis(left, -1, 0), weight / (1 + misfit / _USUAL_MISFIT))


def _products(values: Column, weight: Column) -> Column:
    flat = values.reshape(len(values), -1)
    # Not BLAS, whose rounding depends on its number of threads.
    return np.asarray(np.einsum("an,bn->ab", flat * weight.ravel(), flat))


def _quotient(numerator: Column, denominator: Column) -> Column:
    return np.asarray(numerator / np.where(denominator > 1e-100, denominator, np.inf))
