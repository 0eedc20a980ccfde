"""Fits every monoisotopic assignment of each chain, as one batch: which isotope is its tallest peak?

Each fit is a non-negative least squares over the whole chain, so that it pays for the peaks that it ignores.
Heights are weighted by their noise, and a penalty holds the incorporation near what the run shows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from o18jax.chemistry.sites import OxygenSites, Water
from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import dot, total
from o18jax.engine.nnls import nnls
from o18jax.extraction.discovery.chains import Layout
from o18jax.models import nnls as nnls_model
from o18jax.models.batch import Peaks
from o18jax.models.instrument.signal import UNSEEN_HEIGHT, USUAL_NOISE
from o18jax.models.states import design, normal_equations, split_samples

PATTERN_SD = 0.14  # relative: the error of averagine's pattern
_LIMIT_SD = 0.6  # in detection limits: a trace needs several peaks above the limit, so its own is blurred
_TAIL_DOF = 5.0
SULPHUR_COST = 0.7  # log odds against each atom of sulphur more or less than averagine has


class LabelPrior(NamedTuple):
    """What is assumed of the run's labelling. A first search estimates it."""

    purity: Any = 0.95
    incorporation: Any = 0.85
    spread: Any = 0.1  # the standard deviation of the incorporation between peptides
    light_only: Any = 0.3  # the share of clusters that have no heavy form
    caution: Any = 1.0  # the weight of `light_only` against the peaks: more where peaks line up by chance


class Observed(NamedTuple):
    height: Float[AnyArray, "place batch"]  # 0 where there is no peak
    pattern: Float[AnyArray, "peak batch"]  # averagine's


class Assigned(NamedTuple):
    """The scores of all assignments of a chain, and the fit of the best."""

    score: Float[AnyArray, "assignment batch"]  # the log-likelihood ratio against there being no cluster
    support: Float[AnyArray, "place batch"]  # each place's part in the best score
    light: Float[AnyArray, " batch"]
    heavy: Float[AnyArray, " batch"]
    incorporation: Float[AnyArray, " batch"]


class PaperFit(NamedTuple):
    light: Float[AnyArray, " batch"]
    heavy: Float[AnyArray, " batch"]
    incorporation: Float[AnyArray, " batch"]
    score: Float[AnyArray, " batch"]  # the norm of the residuals over the sum of the heights


def sulphur_counts(varied: bool) -> tuple[float, ...]:
    """The atoms of sulphur beyond averagine's with which a pattern is tried."""
    return (0.0, -0.5, 1.0, 2.0) if varied else (0.0,)


def assign(chain: Observed, prior: LabelPrior, shape: tuple[OxygenSites, Layout]) -> Assigned:
    """Fits all assignments of chains whose heights are in detection limits."""
    (sites, layout), (height, pattern) = shape, chain
    isotope = layout.steps + np.arange(layout.assignments)[:, None]  # [assignment, place]
    inside, states = (isotope >= 0) & (isotope < sites.peaks), design(pattern, Water(prior.purity), sites)
    columns = computed_once([state[isotope.clip(0, sites.peaks - 1)] * inside[..., None] for state in states])
    seen = height > 0
    small = 0.03 * height[layout.tallest]  # a missing peak must not drag the first fit down to nothing
    variance = USUAL_NOISE.variance(height, misfit=PATTERN_SD) + (prior.caution - 1) * small**2
    precision = 1 / jnp.where(seen, variance, 1 + small**2)

    reacted = jnp.minimum(prior.incorporation / prior.purity, 0.995)
    contrasts, unknowns = _binomial_contrasts(reacted, sites), range(len(states))
    first_place = layout.tallest - np.arange(layout.assignments)
    heavy_size = sum(height[first_place + sites.shift + step] for step in (-2, 0, 1)) / pattern[:2].sum(0)
    penalty = 1 / (1 + (sites.exchanging * prior.spread / reacted**2 * heavy_size) ** 2)

    def reweigh(_: Array, state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        gram, moment = normal_equations(columns, height, state[1])
        held = [
            [gram[p][q] + sum(penalty * c[p] * c[q] for c in contrasts) for q in unknowns] for p in unknowns
        ]
        b = nnls(held, moment).x
        fitted = dot([amount[:, None] for amount in b], columns)
        # A missing peak costs only what is expected of it above the detection limit.
        unseen = jnp.maximum(fitted - UNSEEN_HEIGHT, 0) ** 2 / (
            _LIMIT_SD**2 + USUAL_NOISE.variance(fitted, misfit=PATTERN_SD)
        )
        misfit = computed_once(jnp.where(seen, (height - fitted) ** 2 * precision, unseen))
        weight = jnp.where(seen, precision, (misfit + 0.05) / (fitted**2 + 1))
        return b, weight / (1 + misfit / _TAIL_DOF), misfit

    start = jnp.broadcast_to(precision, columns[0].shape)
    b, _, misfit = jax.lax.fori_loop(0, 3, reweigh, ([jnp.zeros_like(penalty)] * len(states), start, start))
    support = computed_once(_loss(seen * height**2 * precision) - _loss(misfit))
    light, heavy, fitted_reacted = split_samples(b, sites)
    score = total(support, 1) - sum(_loss(penalty * dot(contrast, b) ** 2) for contrast in contrasts)
    score += prior.caution * _log_prior(jnp.stack([light, heavy]) * pattern.max(axis=0), prior)
    best = computed_once(jnp.arange(layout.assignments)[:, None] == score.argmax(axis=0))
    chosen = (total(best * value) for value in (light, heavy, fitted_reacted * prior.purity))
    return Assigned(score, total(best[:, None] * support), *chosen)


def _binomial_contrasts(reacted: Array, sites: OxygenSites) -> list[Array]:
    """Contrasts that are zero where adjacent states of the heavy sample are in binomial proportion."""
    n, unit = sites.exchanging, jnp.eye(len(sites.states))
    return [
        unit[k - n - 2] - k / (n - k + 1) * (1 - reacted) / reacted * unit[k - n - 1]
        for k in range(1 + sites.hides_heavy, n + 1)
    ]


def _log_prior(tallest: Array, prior: LabelPrior) -> Array:
    """The log prior of a cluster that shows only its light form, only its heavy form, or both."""
    unseen = jax.nn.sigmoid(4 * (0.7 - tallest / jnp.maximum(0.03 * prior.caution * tallest.sum(0), 1)))
    return (
        unseen[1] * jnp.log(prior.light_only + 0.03)
        + unseen[0] * jnp.log(0.1 * (1 - prior.light_only) ** 2 + 0.01)
        + (1 - unseen.max(axis=0)) * jnp.log(1.03 - prior.light_only) / 2
    )


def _loss(misfit: Array) -> Array:
    return (_TAIL_DOF + 1) / 2 * log(1 + misfit / _TAIL_DOF)


def refit(cluster: Observed, prior: LabelPrior, sites: OxygenSites) -> PaperFit:
    """Fits a cluster under its chosen assignment as RAAMS does: unweighted, and without the empty places."""
    peaks = Peaks(cluster.height[None], cluster.pattern)
    found = nnls_model.solve(peaks, Water(prior.purity), sites).per_spectrum
    return PaperFit(found.light[0], found.heavy[0], found.incorporation[0], found.score[0])
