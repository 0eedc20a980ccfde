"""The Bayesian model's density for a batch of clusters, in coordinates where it is nearly normal.

Each spectrum's height and ratio are measured from their conditional means, in conditional deviations, as
the guide estimates them. That leaves them nearly independent of all else, as if they were integrated out,
and removes the funnel of a small spread. The density is exact, however good or poor the guide is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import MAX_EXCHANGE, Water
from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, total
from o18jax.engine.optimise import Point
from o18jax.models.chain import likelihood
from o18jax.models.chain.guide import Evidence, Guide, Patterns, PerSpectrum
from o18jax.models.chain.likelihood import FIRST_RATIO, LOG_SIGMA, POWER, REACTED, Cluster, Variant
from o18jax.models.states import Heights

_VAGUE_SD = 10.0
_GAMMA = 0.001
_HEIGHT_SPREAD, _RATIO_SPREAD = 0.5, 0.25  # scales of the half-t priors on height_sd / H and ratio_sd / Q
_LOG_RATIO_SD = 0.05  # the prior deviation of log R[j] is this times j + 1


class Choices(NamedTuple):
    variant: Variant
    random: bool  # the spectra's heights and ratios are random effects
    vague: bool  # the paper's vague priors, rather than informative ones


class Population(NamedTuple):
    """The heights or the ratios of the spectra."""

    mean: Array
    spread: Array
    effects: PerSpectrum
    log_prior: Array  # with the Jacobian


class Draw(NamedTuple):
    common: Point
    patterns: Patterns
    heights: Population
    ratios: Population
    mean: Heights
    log_prior: Array


class Posterior(NamedTuple):
    """The posterior density of a batch of clusters, over `shared` and `own` coordinates.

    `shared` holds the common parameters and then the ratio. With random effects, the ratio's spread, the mean
    height and the heights' spread follow. `own` holds each spectrum's effects.
    """

    cluster: Cluster
    guide: Guide
    means: Float[Array, "2 batch"]  # the guessed mean height and ratio
    reacted_sd: Array
    water: Water
    choices: Choices

    @property
    def own_shape(self) -> tuple[int, int]:
        return 1 + self.choices.random, len(self.cluster.height)

    def start(self, common: Point) -> Point:
        room = jnp.maximum(-jnp.log(common[REACTED] / _most_reacted()) / self.reacted_sd, 0.1)
        common = common.at[REACTED].set(room + jnp.log(-jnp.expm1(-room)))
        if not self.choices.random:
            return jnp.vstack([common, jnp.log(self.means[1])])
        return jnp.vstack([common, jnp.array([0, jnp.log(0.1), 0, jnp.log(0.5)])[:, None] + 0 * room])

    def log_density(self, shared: Point, own: Array) -> Array:
        draw = self.unpack(shared, own)
        return draw.log_prior - likelihood.misfit(draw.mean, draw.common, self.cluster)

    def unpack(self, shared: Point, own: Array) -> Draw:
        random = self.choices.random
        count = len(shared) - (4 if random else 1)
        common, prior = computed_once(self._common(computed_once(shared[:count])))
        patterns = computed_once(likelihood.patterns(common, self.cluster, self.water, self.choices.variant))
        trust = computed_once(self.guide.trust(common))
        if random:
            evidence = computed_once(self.guide.on_ratios(patterns, trust))
            ratios = self._random(shared[-4:-2], own[1], evidence, self.means[1], _RATIO_SPREAD, 0.0)
        else:
            ratio = jnp.exp(shared[-1])
            ratios = Population(ratio, jnp.nan * ratio, ratio + 0 * trust, _normal(shared[-1], _VAGUE_SD))
        shape = computed_once(patterns[0] + computed_once(ratios.effects)[:, None] * patterns[1])
        evidence = computed_once(self.guide.on_heights(shape, trust))
        if random:
            heights = self._random(
                shared[-2:], own[0], evidence, self.means[0], _HEIGHT_SPREAD, self._log_unit()
            )
        else:
            heights = self._fixed(own[0], evidence)
        mean = computed_once(heights.effects)[:, None] * shape
        return Draw(common, patterns, heights, ratios, mean, prior + ratios.log_prior + heights.log_prior)

    def guided_by(self, draw: Draw) -> "Posterior":
        effects = jnp.stack([draw.heights.effects, draw.ratios.effects])
        guide = Guide.about(draw.common, draw.patterns, effects, self.cluster)
        return self._replace(guide=guide, means=jnp.stack([draw.heights.mean, draw.ratios.mean]))

    def _common(self, x: Point) -> tuple[Point, Array]:
        """The common parameters at the coordinates `x`, and their log prior.

        The likelihood is normal in the unreacted share, but where that share is near zero, the prior spreads
        over its logarithm. A softplus is linear in the first range and logarithmic in the second.
        """
        cluster, variant = self.cluster, self.choices.variant
        depth = self.reacted_sd * jax.nn.softplus(x[REACTED])
        reacted = _most_reacted() * jnp.exp(-depth)
        shortfall = 2 * jnp.log1p(-jnp.expm1(-depth) * jnp.expm1(MAX_EXCHANGE / 2))  # 20 - exchange
        exchange = MAX_EXCHANGE - shortfall
        prior = -(jnp.log(exchange / shortfall) ** 2) / 8 - jnp.log(exchange * shortfall)
        prior += exchange / 2 - depth + jax.nn.log_sigmoid(x[REACTED])

        # A parameter that is held keeps its place, with a unit normal to sample.
        power = x[POWER] * variant.heteroscedastic
        if self.choices.vague:
            prior += _gamma_precision(x[LOG_SIGMA] + (1 - power) * jnp.log(cluster.unit))
        else:
            prior += _normal(x[LOG_SIGMA] + 3, 3.0)
        vague_power = self.choices.vague and variant.heteroscedastic
        prior += _normal(x[POWER], _VAGUE_SD) if vague_power else _normal(x[POWER] - 0.5, 0.5)
        fitted = slice(1, len(x) - FIRST_RATIO + 1)
        prior_sd = _LOG_RATIO_SD * (jnp.arange(len(cluster.ratios))[fitted, None] + 1)
        near = _normal(x[FIRST_RATIO:] - log(jnp.maximum(cluster.ratios[fitted], 1e-6)), prior_sd)
        loose = (cluster.free[fitted] > 0) & self.choices.vague
        prior += total(jnp.where(loose, _normal(x[FIRST_RATIO:], _VAGUE_SD), near))
        return jnp.vstack([reacted, x[LOG_SIGMA], power, x[FIRST_RATIO:]]), prior

    def _fixed(self, own: PerSpectrum, evidence: Evidence) -> Population:
        present = self.cluster.present
        centre, reach = _positive(evidence.moment, jnp.where(present > 0, evidence.precision, 1.0))
        log_heights = log(centre) + reach * own
        prior = _normal(log_heights + self._log_unit(), _VAGUE_SD) + log(reach)
        heights = jnp.exp(log_heights)
        mean = divide(total(present * heights), total(present))
        return Population(
            mean, jnp.nan * mean, heights, total(jnp.where(present > 0, prior, _normal(own, 1.0)))
        )

    def _random(
        self,
        x: Point,
        own: PerSpectrum,
        evidence: Evidence,
        guess: Array,
        scale: float,
        log_unit: Array | float,
    ) -> Population:
        """The population of a random effect. `x[0]` places its mean about the centre of the pooled evidence,
        and `x[1]` is log(spread / centre)."""
        (moment, precision), (place, log_relative), own = computed_once((evidence, list(x), own))
        weight = 1 / (1 + computed_once(jnp.exp(2 * log_relative) * guess**2) * precision)
        centre, reach = _positive(*computed_once((total(weight * moment), total(weight * precision) + 1e-12)))
        log_centre, reach = computed_once((log(centre), reach))
        log_mean, log_spread = computed_once((log_centre + reach * place, log_centre + log_relative))
        mean, spread = computed_once((jnp.exp(log_mean), jnp.exp(log_spread)))
        # Given the mean, the spread and the evidence, (effect - mean) / spread has this variance.
        variance = computed_once(1 / (1 + spread**2 * precision))
        standard = computed_once(variance * spread * (moment - precision * mean) + jnp.sqrt(variance) * own)
        prior = total(log(variance) - standard**2) / 2 + log(reach) + _normal(log_mean + log_unit, _VAGUE_SD)
        if self.choices.vague:
            prior += _gamma_precision(log_spread + log_unit)
        else:
            prior += log_spread - log_mean - 2 * log(1 + (spread / mean / scale) ** 2 / 3)
        return Population(mean, spread, mean + spread * standard, prior)

    def _log_unit(self) -> Array | float:
        """The log unit of heights in the priors. Vague ones use the data's unit, and the others none."""
        return jnp.log(self.cluster.unit) if self.choices.vague else 0.0


def _positive(moment: Array, precision: Array) -> tuple[Array, Array]:
    """The centre of a positive quantity with this evidence, and the deviation of its logarithm."""
    sd = jax.lax.rsqrt(precision)
    score = moment * sd
    root = jnp.sqrt(score**2 + 1)
    score = jnp.where(score > 0, root + jnp.abs(score), 1 / (root + jnp.abs(score))) / 2
    return score * sd, jax.lax.rsqrt(score**2 + 1)


def _most_reacted() -> Array:
    return -jnp.expm1(-MAX_EXCHANGE / 2)


def _normal(x: Array, sd: Array | float) -> Array:
    return -((x / sd) ** 2) / 2


def _gamma_precision(log_sd: Array) -> Array:
    return -2 * _GAMMA * log_sd - _GAMMA * jnp.exp(-2 * log_sd)
