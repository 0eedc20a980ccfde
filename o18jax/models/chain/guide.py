"""What each spectrum's own peaks tell of its height H and ratio Q, to first order about a guess.

The mean of a spectrum is H (R + Q V), with V = convolve(P, R). Two weighted sums of its peaks hold nearly
all that they tell: one along the guessed shape, and one across it, which does not change with H. Both are
linear in R and V, so they follow the common parameters wherever the sampler takes them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, total
from o18jax.models.chain import likelihood
from o18jax.models.chain.likelihood import LOG_SIGMA, POWER, Cluster, Common
from o18jax.models.states import Heights, Pattern

PerSpectrum = Float[Array, "row batch"]
Patterns = tuple[Pattern, Pattern]  # R and V


class Evidence(NamedTuple):
    """The likelihood exp(moment x - precision x^2 / 2) of each spectrum's x. Both are zero in padding."""

    moment: PerSpectrum
    precision: PerSpectrum


class Guide(NamedTuple):
    """The two weighted sums of each spectrum, and the guess about which they were made."""

    noise: Float[Array, "2 batch"]  # the guessed log sigma and power
    log_level: PerSpectrum  # of the peaks that carry the information
    along: Heights  # weights of the first sum, scaled to give it unit variance
    along_sum: PerSpectrum
    across: Heights  # weights of the second, times the guessed H^2
    across_sum: PerSpectrum
    ratio: PerSpectrum  # the guessed Q
    ratio_precision: PerSpectrum

    @classmethod
    def about(cls, common: Common, patterns: Patterns, effects: Array, cluster: Cluster) -> "Guide":
        (light, heavy), (height, ratio) = patterns, effects[:, :, None]
        shape = light + ratio * heavy
        working, weight = likelihood.working_heights(height * shape, common, cluster)
        information = total(weight * shape**2, 1)
        along = weight * shape * jnp.sqrt(divide(1.0, information))[:, None]
        across = weight * heavy - along * total(along * heavy, 1)[:, None]
        log_mean = log((height * shape) ** 2 + cluster.floor**2) / 2
        return cls(
            common[LOG_SIGMA : POWER + 1],
            divide(total(weight * shape**2 * log_mean, 1), information),
            along,
            total(along * working, 1),
            height**2 * across,
            total(height * across * working, 1),
            effects[1],
            jnp.maximum(total(height**2 * across * heavy, 1), 0.0),
        )

    def trust(self, common: Common) -> PerSpectrum:
        """The factor on the evidence's precision: the guessed noise variance over that under `common`."""
        log_sigma, power = computed_once(list(common[LOG_SIGMA : POWER + 1] - self.noise))
        return jnp.exp(-2 * (log_sigma + power * self.log_level))

    def on_ratios(self, patterns: Patterns, trust: PerSpectrum) -> Evidence:
        """What each spectrum tells of its ratio Q, given R and V."""
        light, heavy = patterns
        of_light, of_heavy = computed_once((total(self.across * light, 1), total(self.across * heavy, 1)))
        expected = of_light + self.ratio * of_heavy
        moment = self.ratio_precision * self.ratio + self.across_sum - expected
        return Evidence(trust * moment, trust * self.ratio_precision)

    def on_heights(self, shape: Heights, trust: PerSpectrum) -> Evidence:
        """What each spectrum tells of its height H, given its shape R + Q V."""
        gain = computed_once(total(self.along * shape, 1))
        return Evidence(trust * gain * self.along_sum, trust * gain**2)
