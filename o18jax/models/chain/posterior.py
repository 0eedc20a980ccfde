"""The Bayesian model's density for one cluster, in coordinates where it is nearly normal.

Each change of coordinates uses the maximum-likelihood fit only as a guide to scales. The density is exact
whatever that fit is worth.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import MAX_EXCHANGE, Water
from o18jax.engine.linalg import divide, total
from o18jax.models.chain import likelihood
from o18jax.models.chain.likelihood import FIRST_RATIO, LOG_SIGMA, POWER, REACTED, Cluster, Variant

_VAGUE_SD = 10.0
_GAMMA = 0.001
_SPREAD_SCALES = (0.5, 0.25)  # of the half-t priors on height_sd / H and ratio_sd / Q
_RATIO_DOUBT = 0.05  # the prior deviation of log R[j] is this times j + 1


class Choices(NamedTuple):
    variant: Variant
    random: bool
    vague: bool


class Guide(NamedTuple):
    common: Float[Array, " parameter"]
    reacted_sd: Array
    effects: Float[Array, "2 row"]  # each spectrum's height and ratio, from its own peaks
    errors: Float[Array, "2 row"]  # their variances


class Draw(NamedTuple):
    common: Float[Array, " parameter"]
    means: Float[Array, " 2"]
    spreads: Float[Array, " 2"]
    effects: Float[Array, "2 row"]
    log_prior: Array  # with the Jacobian


class Posterior(NamedTuple):
    cluster: Cluster
    water: Water
    guide: Guide
    choices: Choices

    def start(self) -> Array:
        guide, present = self.guide, self.cluster.present
        room = jnp.maximum(-jnp.log(guide.common[REACTED] / _most_reacted()) / guide.reacted_sd, 0.1)
        common = guide.common.at[REACTED].set(room + jnp.log(-jnp.expm1(-room)))
        weight, centre = self._pooled(jnp.zeros(2))
        if not self.choices.random:
            heights = jnp.log(jnp.maximum(guide.effects[0], 1e-6)) * present
            return jnp.concatenate([common, jnp.log(centre[1:]), heights])
        variances = divide(total(present * (guide.effects - centre[:, None]) ** 2, 1), total(present))
        spreads = jnp.clip(jnp.sqrt(variances), 0.02 * centre, centre)
        return jnp.concatenate([common, jnp.zeros(2), jnp.log(spreads), jnp.zeros(weight.size)])

    def log_density(self, x: Array) -> Array:
        draw = self.unpack(x)
        return draw.log_prior - likelihood.misfit(self.mean(draw), draw.common, self.cluster)

    def mean(self, draw: Draw) -> Array:
        light, heavy = likelihood.patterns(draw.common, self.cluster, self.water, self.choices.variant)
        height, ratio = draw.effects[:, :, None]
        return jnp.asarray(height * (light + ratio * heavy))

    def unpack(self, x: Array) -> Draw:
        count = len(self.guide.common)
        common, common_prior = self._common(x[:count])
        *effects, prior = self._random(x[count:]) if self.choices.random else self._fixed(x[count:])
        return Draw(common, *effects, common_prior + prior)  # type: ignore[call-arg]

    def _common(self, x: Array) -> tuple[Array, Array]:
        """The likelihood is normal in the unreacted share, but the prior spreads over its logarithm where
        that is near zero. A softplus is linear for the one and logarithmic for the other."""
        cluster, variant = self.cluster, self.choices.variant
        depth = self.guide.reacted_sd * jax.nn.softplus(x[REACTED])
        reacted = _most_reacted() * jnp.exp(-depth)
        shortfall = 2 * jnp.log1p(-jnp.expm1(-depth) * jnp.expm1(MAX_EXCHANGE / 2))  # 20 - exchange
        exchange = MAX_EXCHANGE - shortfall
        prior = -(jnp.log(exchange / shortfall) ** 2) / 8 - jnp.log(exchange * shortfall)
        prior += exchange / 2 - depth + jax.nn.log_sigmoid(x[REACTED])

        # A parameter that is held keeps its place, with a unit normal to sample.
        power = x[POWER] if variant.heteroscedastic else 0.0
        if self.choices.vague:
            prior += _gamma_precision(x[LOG_SIGMA] + (1 - power) * jnp.log(cluster.unit))
        else:
            prior += _normal(x[LOG_SIGMA] + 3, 3.0)
        vague_power = self.choices.vague and variant.heteroscedastic
        prior += _normal(x[POWER], _VAGUE_SD) if vague_power else _normal(x[POWER] - 0.5, 0.5)
        peak = jnp.arange(1, len(x) - FIRST_RATIO + 1)
        near = _normal(
            x[FIRST_RATIO:] - jnp.log(jnp.maximum(cluster.ratios[peak], 1e-6)), _RATIO_DOUBT * (peak + 1)
        )
        loose = (cluster.free[peak] > 0) & self.choices.vague
        prior += total(jnp.where(loose, _normal(x[FIRST_RATIO:], _VAGUE_SD), near))
        return x.at[REACTED].set(reacted).at[POWER].set(power), prior

    def _fixed(self, x: Array) -> tuple[Array, Array, Array, Array]:
        present, ratio, heights = self.cluster.present, jnp.exp(x[0]), jnp.exp(x[1:])
        prior = jnp.where(present > 0, _normal(x[1:] + self._log_unit(), _VAGUE_SD), _normal(x[1:], 1.0))
        means = jnp.stack([divide(total(present * heights), total(present)), ratio])
        effects = jnp.stack([heights, ratio + 0 * heights])
        return means, jnp.full(2, jnp.nan), effects, total(prior) + _normal(x[0], _VAGUE_SD)

    def _random(self, x: Array) -> tuple[Array, Array, Array, Array]:
        """The means and the effects are measured from their conditional means, in conditional deviations.
        That removes the funnel of a small spread, and does no harm to a large one."""
        z, log_spreads, own = x[:2], x[2:4], x[4:].reshape(2, -1)
        variances, errors, present = jnp.exp(2 * log_spreads), self.guide.errors, self.cluster.present
        weight, centre = self._pooled(variances)
        reach = jax.lax.rsqrt(total(weight, 1) * centre**2 + 1)
        log_means = jnp.log(centre) + reach * z
        means = jnp.exp(log_means)
        trust = variances[:, None] * weight
        kept = jnp.where(present > 0, errors * weight, 1.0)  # 1 - trust, without the rounding error
        standard = (
            trust * (self.guide.effects - means[:, None]) * jnp.exp(-log_spreads)[:, None]
            + jnp.sqrt(kept) * own
        )
        prior = total(total(jnp.log(kept) - standard**2, 1) / 2 + jnp.log(reach))
        prior += total(_normal(log_means + jnp.array([1, 0]) * self._log_unit(), _VAGUE_SD))
        if self.choices.vague:
            prior += total(_gamma_precision(log_spreads + jnp.array([1, 0]) * self._log_unit()))
        else:
            relative = log_spreads - log_means
            prior += total(
                relative - 2 * jnp.log1p(jnp.exp(2 * relative) / jnp.array(_SPREAD_SCALES) ** 2 / 3)
            )
        spreads = jnp.exp(log_spreads)
        return means, spreads, means[:, None] + spreads[:, None] * standard, prior

    def _pooled(self, variances: Array) -> tuple[Array, Array]:
        """Each spectrum's weight, and the weighted means, kept above zero."""
        weight = self.cluster.present / (variances[:, None] + self.guide.errors)
        precision = total(weight, 1)
        centre = divide(total(weight * self.guide.effects, 1), precision)
        least = divide(1.0, total(self.cluster.present / self.guide.errors, 1), 1.0)
        return weight, (centre + jnp.sqrt(centre**2 + least)) / 2

    def _log_unit(self) -> Array | float:
        """The vague priors are on the heights as given; the informative ones are free of scale."""
        return jnp.log(self.cluster.unit) if self.choices.vague else 0.0


def _most_reacted() -> Array:
    return -jnp.expm1(-MAX_EXCHANGE / 2)


def _normal(x: Array, sd: Array | float) -> Array:
    return -((x / sd) ** 2) / 2


def _gamma_precision(log_sd: Array) -> Array:
    return -2 * _GAMMA * log_sd - _GAMMA * jnp.exp(-2 * log_sd)
