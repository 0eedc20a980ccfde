"""The likelihood under `markov`, `mixed` and `bayes`.

    mu[i, j] = light[i] R[j] + heavy[i] convolve(P, R)[j]        y ~ Normal(mu, sigma^2 mu^(2 power))

Heights are in units of the cluster's tallest. The `common` parameters, those of all spectra, are the
reacted share of the sites, log sigma, the power, and the logarithms of any free isotopic ratios.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.chain import chain_shares
from o18jax.chemistry.sites import MAX_EXCHANGE, OxygenSites, Water
from o18jax.data.settings import FitSettings
from o18jax.engine.elementary import log
from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.engine.nnls import nnls
from o18jax.engine.optimise import Bounds
from o18jax.models.least_squares import measured_heights
from o18jax.models.quality import ASSUMED_NOISE
from o18jax.models.states import Heights, Pattern, design, normal_equations, shifted, split_samples

Common = Float[Array, "_ *batch"]
REACTED, LOG_SIGMA, POWER, FIRST_RATIO = range(4)

_DOF_FOR_POWER = 10  # with fewer, the power is held at that of counting noise
_MATERIAL_RATIO = 0.005


class Variant(NamedTuple):
    """The settings that change the form of the likelihood, and so are compiled in."""

    free_ratios: bool  # the isotopic ratios are fitted
    heteroscedastic: bool
    expm: bool  # the shift probabilities come from the matrix exponential, rather than its closed form
    sites: OxygenSites

    @classmethod
    def of(cls, settings: FitSettings, sites: OxygenSites) -> "Variant":
        return cls(
            settings.isotopes == "free", settings.noise == "heteroscedastic", settings.chain == "expm", sites
        )


class Cluster(NamedTuple):
    """A batch of clusters, prepared for the likelihood."""

    height: Heights  # as a share of `unit`
    measured: Heights  # 1 or 0
    unit: Array  # the tallest height
    floor: Array  # keeps the variance above zero where a height may be zero
    ratios: Pattern  # the theoretical isotopic ratios
    free: Pattern  # 1 for each isotopic ratio that is fitted
    shape_parameters: Array  # their count, with the heavy fraction and any reacted share

    @property
    def present(self) -> Array:
        return self.measured.max(axis=1)

    @property
    def dof(self) -> Array:
        """The residual degrees of freedom, for a model with one ratio for all spectra."""
        return total(total(self.measured)) - total(self.present) - self.shape_parameters

    @property
    def dof_correction(self) -> Array:
        """The factor that makes a maximum-likelihood variance unbiased: the heights over `dof`."""
        return divide(total(total(self.measured)), self.dof, 1.0)


class CommonValues(NamedTuple):
    """The common parameters as they are reported."""

    exchange: Float[AnyArray, " batch"]
    sigma: Float[AnyArray, " batch"]
    power: Float[AnyArray, " batch"]


def prepare(height: Heights, pattern: Pattern, variant: Variant) -> Cluster:
    height, measured = measured_heights(height)
    unit = height.max(axis=(0, 1))
    height = divide(height, unit)
    weakest = jnp.where(height > 0, height, 1.0).min(axis=(0, 1))
    floor = jnp.where(((height == 0) & (measured > 0)).any(axis=(0, 1)), weakest, 1e-6 * weakest)
    ratios, peak = pattern / pattern[0], jnp.arange(height.shape[1])[:, None]
    # l isotopic ratios give l + shift peaks. Theory stands in for any further ratio that matters.
    unbroken = total(jnp.cumprod(measured.max(axis=0), axis=0))
    fitted = (peak < unbroken - variant.sites.shift) & variant.free_ratios
    has_fitted = variant.free_ratios & (unbroken > variant.sites.shift + 2)
    negligible = ~fitted & (ratios < _MATERIAL_RATIO) & has_fitted
    free = (fitted & (peak > 0)) * 1.0
    count = total(free) + 1 + (variant.sites.exchanging > 0)
    return computed_once(
        Cluster(height, measured, unit, floor, jnp.where(negligible, 0.0, ratios), free, count)
    )


def exchange_of(reacted: Array) -> Array:
    return -2 * jnp.log1p(-reacted)


@unfused
def patterns(common: Common, cluster: Cluster, water: Water, variant: Variant) -> tuple[Pattern, Pattern]:
    """The light sample's pattern R, and the heavy sample's pattern convolve(P, R)."""
    ratios = cluster.ratios
    if variant.free_ratios:
        fitted = jnp.concatenate([ratios[:1], jnp.exp(common[FIRST_RATIO:]), ratios[-variant.sites.shift :]])
        ratios = jnp.where(cluster.free > 0, fitted, ratios)
    if variant.expm:
        shares = list(chain_shares(exchange_of(common[REACTED]), water))
    else:
        shares = variant.sites.shift_shares(common[REACTED], water)
    return ratios, shifted(ratios, shares)


def log_deviation(mean: Heights, common: Common, cluster: Cluster) -> Heights:
    return common[LOG_SIGMA] + common[POWER] * _log_level(mean, cluster)


def _log_level(mean: Heights, cluster: Cluster) -> Heights:
    """The logarithm of the mean, which the floor keeps finite."""
    return log(mean**2 + cluster.floor**2) / 2


def _bend(mean: Heights, cluster: Cluster) -> Heights:
    """The derivative of `_log_level`."""
    return mean / (mean**2 + cluster.floor**2)


def misfit(mean: Heights, common: Common, cluster: Cluster) -> Array:
    """The negative log-likelihood, less its constant."""
    # `computed_once` also holds for the gradient, whose terms would otherwise be computed for every reader.
    mean, log_sigma, power = computed_once((mean, common[LOG_SIGMA], common[POWER]))
    log_sd = log_sigma + power * computed_once(_log_level(mean, cluster))
    precision = computed_once(jnp.exp(-2 * log_sd))
    return grand_total(cluster.measured * (log_sd + (cluster.height - mean) ** 2 * precision / 2))


def working_heights(mean: Heights, common: Common, cluster: Cluster) -> tuple[Heights, Heights]:
    """Heights and weights whose least-squares fit is a step of Fisher scoring from `mean`."""
    log_mean, bend = computed_once((_log_level(mean, cluster), _bend(mean, cluster)))
    precision = computed_once(jnp.exp(-2 * (common[LOG_SIGMA] + common[POWER] * log_mean)))
    bend, residual = common[POWER] * bend, cluster.height - mean
    # The bound keeps a wild first guess from being explained by more variance.
    gradient = precision * residual + bend * jnp.minimum(precision * residual**2 - 1, 25.0)
    weight = precision + 2 * bend**2
    return computed_once((mean + gradient / weight, cluster.measured * weight))


def row_information(
    mean_of: Callable[[Array], Heights], shared: Float[Array, "n batch"], own: list[Heights], cluster: Cluster
) -> Float[Array, "parameter parameter row batch"]:
    """Each spectrum's expected information: d mu d mu' / sd^2 + 2 d log sd d log sd', summed over its peaks.

    `shared` begins with the common parameters. `own` holds d mu for the spectrum's own parameters.
    """
    mean, linear = jax.linearize(mean_of, shared)
    directions = jnp.broadcast_to(jnp.eye(len(shared))[..., None], (len(shared), *shared.shape))
    slopes = jnp.concatenate([jax.vmap(linear)(directions), jnp.stack(jnp.broadcast_arrays(mean, *own)[1:])])
    log_mean, bend = computed_once((_log_level(mean, cluster), shared[POWER] * _bend(mean, cluster)))
    precision = jnp.exp(-2 * (shared[LOG_SIGMA] + shared[POWER] * log_mean)) + 2 * bend**2
    # Completing the square leaves one outer product for all parameters, and a remainder for the noise's two.
    noise = jnp.stack([jnp.ones_like(log_mean), log_mean])
    slopes = slopes.at[LOG_SIGMA:FIRST_RATIO].set(noise * 2 * bend / precision)
    slopes = computed_once(slopes * jnp.sqrt(cluster.measured * precision))
    remainder = total(noise * noise[:, None] * cluster.measured * (2 - 4 * bend**2 / precision), 3)
    return total(slopes * slopes[:, None], 3).at[LOG_SIGMA:FIRST_RATIO, LOG_SIGMA:FIRST_RATIO].add(remainder)


def first_guess(cluster: Cluster, water: Water, variant: Variant) -> tuple[Common, Bounds, Array]:
    """The common parameters with their bounds, and the heavy fraction, by least squares on summed spectra."""
    states, summed = design(cluster.ratios, water, variant.sites), total(cluster.height)[None]
    weight = divide(cluster.measured.max(axis=0), summed + 0.02 * summed.max(axis=1))
    amounts = [amount[0] for amount in nnls(*normal_equations(states, summed, weight)).x]
    light, heavy, reacted = split_samples(amounts, variant.sites)
    ones = jnp.ones_like(light)
    learnt = (cluster.dof >= _DOF_FOR_POWER) & variant.heteroscedastic
    power = jnp.where(cluster.dof > 0, 0.5, 1.0) * variant.heteroscedastic
    assumed = jnp.log(ASSUMED_NOISE)
    exchanging = jnp.clip(reacted, 0.3, 0.99), 1e-6, -jnp.expm1(-MAX_EXCHANGE / 2)
    columns = [  # start, lower, upper
        exchanging if variant.sites.exchanging else (1.0, 1.0, 1.0),
        (assumed, jnp.where(cluster.dof > 0, -16.0, assumed), jnp.where(cluster.dof > 0, 3.0, assumed)),
        (power, jnp.where(learnt, -0.5, power), jnp.where(learnt, 1.5, power)),
    ]
    for peak in range(1, len(cluster.ratios) - variant.sites.shift if variant.free_ratios else 0):
        theory, free = jnp.log(jnp.maximum(cluster.ratios[peak], 1e-6)), cluster.free[peak]
        columns.append((theory, theory - 8 * free, theory + 8 * free))
    start, lower, upper = (jnp.stack([value * ones for value in part]) for part in zip(*columns, strict=True))
    return start, Bounds(lower, upper), jnp.clip(divide(heavy, light + heavy), 0.005, 0.995)


def with_fitted_sigma(common: Common, mean: Heights, cluster: Cluster) -> Common:
    """The common parameters, with the sigma that best explains the residuals about `mean`."""
    precision = jnp.exp(-2 * log_deviation(mean, common, cluster))
    squares = cluster.measured * (cluster.height - mean) ** 2 * precision
    mean_square = divide(total(total(squares)), total(total(cluster.measured)))
    return common.at[LOG_SIGMA].add(jnp.log(mean_square + 1e-20) / 2)


def common_values(common: Common, cluster: Cluster, correction: Array | float) -> CommonValues:
    """The common parameters in the units of the data. `correction` multiplies the noise's variance."""
    sigma = jnp.exp(common[LOG_SIGMA]) * cluster.unit ** (1 - common[POWER]) * jnp.sqrt(correction)
    return CommonValues(exchange_of(common[REACTED]), sigma, common[POWER])
