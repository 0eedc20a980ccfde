"""Posterior medians and intervals by Hamiltonian Monte Carlo, batched over clusters and chains."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt

from o18jax.chemistry.sites import OxygenSites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import site_counts
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table
from o18jax.engine.elementary import scramble
from o18jax.engine.kernel import AnyArray, Kernel, concatenate_each
from o18jax.engine.linalg import divide, total, where_each
from o18jax.engine.optimise import Point
from o18jax.engine.sampler import CHAINS, DRAWS, Effort, by_chain, convergence, for_each_chain, sample
from o18jax.engine.whitening import Whitening
from o18jax.models.batch import Fit, Interval, peaks_of, random_streams
from o18jax.models.chain import likelihood
from o18jax.models.chain.guide import Guide
from o18jax.models.chain.likelihood import LOG_SIGMA, POWER, REACTED, Cluster, Variant
from o18jax.models.chain.markov import Markov
from o18jax.models.chain.maximise import Maximiser, Options
from o18jax.models.chain.mixed import Mixed
from o18jax.models.chain.posterior import Choices, Draw, Posterior
from o18jax.models.mixtures import likelihood_from_draws
from o18jax.models.quality import KL_LIMIT, Quality, judge_fit
from o18jax.models.states import Abundances

_EFFORTS = (Effort(), Effort(leapfrog_steps=10, thinning=2))
# The climb to the mode has _STEPS steps, and the guide is renewed in the first _GUIDED_STEPS. In the first
# _GUIDES_LEAD only the guide moves, since the first one misleads where the spectra's ratios differ widely.
_STEPS, _GUIDED_STEPS, _GUIDES_LEAD = 27, 21, 3
_MOST_RHAT, _LEAST_ESS, _MOST_DIVERGENCES = 1.02, 200, 0.01 * CHAINS * DRAWS
_LEAST_RATIO = 1e-3
_BLOCK = 1024  # clusters whose draws are in memory at once
_LEVELS = (0.5, 0.025, 0.975)
_THINNING = 4  # of the draws that tell each spectrum's effects and the isotopic ratios


class Start(NamedTuple):
    """The `Peaks` of each cluster, and the fit of `markov` from which its chains start."""

    height: Float[AnyArray, "row peak batch"]
    pattern: Float[AnyArray, "peak batch"]
    parameters: Float[AnyArray, "_ batch"]
    reacted_sd: Float[AnyArray, " batch"]
    stream: UInt[AnyArray, " batch"]  # selects the cluster's random numbers


class Shared(NamedTuple):
    water: Water
    seed: Any
    effort: Effort


class Quantities(NamedTuple):
    """The reported quantities of a cluster: their draws, or one quantile of each."""

    ratio: Float[AnyArray, "*draws batch"]
    exchange: Float[AnyArray, "*draws batch"]
    sigma: Float[AnyArray, "*draws batch"]
    power: Float[AnyArray, "*draws batch"]
    ratio_sd: Float[AnyArray, "*draws batch"]
    height_sd: Float[AnyArray, "*draws batch"]
    light: Float[AnyArray, "*draws batch"]


class Chains(NamedTuple):
    """What the sampler found. The axis `level` holds the median and the ends of the 95% interval."""

    draws: Quantities | None  # each [chain, draw, batch]
    spectrum_height: Float[AnyArray, "row level batch"]
    spectrum_ratio: Float[AnyArray, "row level batch"]
    isotope_ratio: Float[AnyArray, "peak level batch"]
    pattern: Float[AnyArray, "peak batch"]
    quality: Quality
    rhat: Float[AnyArray, " batch"]
    ess: Float[AnyArray, " batch"]
    divergences: Int[AnyArray, " batch"]
    converged: Bool[AnyArray, " batch"]


class _Summary(NamedTuple):
    """What is kept of a block of clusters, once its draws are summarised."""

    chains: Chains
    median: Quantities
    low: Quantities
    high: Quantities
    log2_ratio_se: Column
    likelihood: RatioLikelihood


def fit(clusters: Clusters, sites: OxygenSites, settings: FitSettings) -> Fit:
    starts = range(0, max(len(clusters), 1), _BLOCK)
    blocks = (clusters.take(slice(start, start + _BLOCK)) for start in starts)
    found = concatenate_each([_summarised(_chains(block, sites, settings), settings) for block in blocks])
    chains, median, low, high = found.chains, found.median, found.low, found.high
    with np.errstate(invalid="ignore"):  # a hopeless cluster's draws may be infinite
        heavy = median.light * median.ratio
    # The prior is on log Q, so no draw is zero. An interval that runs off towards zero has no bound there.
    ratio_low = np.where(low.ratio < _LEAST_RATIO, 0.0, low.ratio)
    ratio_high = np.where(high.ratio > 1 / _LEAST_RATIO, np.inf, high.ratio)

    own = {"exchange": median.exchange, "exchange_low": low.exchange, "exchange_high": high.exchange}
    own |= {"sigma": median.sigma, "power": median.power}
    if settings.effects == "random":
        own |= {"ratio_sd": median.ratio_sd, "height_sd": median.height_sd}
    details = {"pattern": chains.pattern}
    if settings.isotopes == "free":
        details |= _columns("isotope_ratio", chains.isotope_ratio)
    if chains.draws:
        details |= {f"draws_{name}": draws for name, draws in chains.draws._asdict().items()}
    return Fit(
        sites,
        Abundances(median.light, heavy, -np.expm1(-median.exchange / 2) * settings.water.o18),
        Interval(ratio_low, ratio_high, found.log2_ratio_se),
        chains.quality,
        converged=chains.converged,
        likelihood=found.likelihood,
        own_columns=own | {"rhat": chains.rhat, "ess": chains.ess, "divergences": chains.divergences},
        details=details,
        spectrum_fits=_columns("height", chains.spectrum_height) | _columns("ratio", chains.spectrum_ratio),
    )


def _columns(name: str, quantiles: Column) -> Table:
    return {name: quantiles[..., 0], f"{name}_low": quantiles[..., 1], f"{name}_high": quantiles[..., 2]}


def _chains(clusters: Clusters, sites: OxygenSites, settings: FitSettings) -> Chains:
    """Samples each cluster's posterior, and once more with longer chains where they have not mixed."""
    peaks, offsets = peaks_of(clusters, sites, settings), clusters.spectra.offsets
    variant = Variant.of(settings, sites)
    best = Maximiser(peaks, offsets, Options(Markov, variant), settings).scored()
    start = Start(*peaks, best.parameters.of_cluster, best.reacted_sd, random_streams(peaks.height, offsets))
    kernel = Kernel(
        _sample,
        Choices(variant, settings.effects == "random", settings.prior == "vague"),
        cost=128,
        fewest_rows=6,
        row_inputs=("height",),
        row_outputs=("spectrum_height", "spectrum_ratio"),
    )
    first, *longer = (Shared(settings.water, settings.seed, effort) for effort in _EFFORTS)
    found = kernel.run(start, first, offsets=offsets, device=settings.device)
    for shared in longer:
        assert found.draws
        # Longer chains would not change the status of a poor fit, or of a cluster without a heavy form.
        no_heavy = (found.draws.ratio < _LEAST_RATIO).mean(axis=(1, 2)) > 0.5
        no_heavy |= site_counts(clusters.ions, settings.labelling, settings.enzyme) == 0
        hopeless = (found.quality.seen_peaks <= 2) | _fits_poorly(found.quality, settings) | no_heavy
        unmixed = ~found.converged & ~hopeless
        found = kernel.run_again(start, shared, found, unmixed, offsets=offsets, device=settings.device)
    return found


def _summarised(chains: Chains, settings: FitSettings) -> _Summary:
    assert chains.draws
    pooled = np.reshape(chains.draws, (len(Quantities._fields), -1, CHAINS * DRAWS))
    ratio = Quantities(*pooled).ratio
    with np.errstate(divide="ignore", invalid="ignore"):  # a hopeless cluster's draws may be infinite
        median, low, high = (Quantities(*values) for values in np.quantile(pooled, _LEVELS, axis=2))
        log2_ratio_se = np.log2(ratio).std(axis=1)
    distrusted = ~chains.converged | _fits_poorly(chains.quality, settings)
    kept = chains if settings.keep_draws else chains._replace(draws=None)
    return _Summary(kept, median, low, high, log2_ratio_se, likelihood_from_draws(ratio).silenced(distrusted))


def _fits_poorly(quality: Quality, settings: FitSettings) -> Column:
    return np.asarray((quality.ln_kl >= KL_LIMIT) & settings.fitness_check)


def _first_guess(start: Start, water: Water, choices: Choices) -> tuple[Posterior, Point]:
    """The posterior with its first guide, and its shared coordinates, both from the fit of `markov`."""
    cluster = likelihood.prepare(start.height, start.pattern, choices.variant)
    model = Mixed(cluster, water, choices.variant)
    count = len(likelihood.first_guess(*model)[0])
    common, fraction = start.parameters[:count], jnp.clip(start.parameters[count], 1e-3, 1 - 1e-3)
    separate = model.mean_and_slopes(common, model.separate_effects(common))[0]
    common = _with_fitted_noise(common, separate, cluster, choices.variant).at[REACTED].max(0.05)
    (light, heavy), ratio = likelihood.patterns(common, *model), fraction / (1 - fraction)
    heights = divide(total(cluster.height, 1), total(cluster.measured * (light + ratio * heavy), 1))
    guide = Guide.about(common, (light, heavy), jnp.stack([heights, ratio + 0 * heights]), cluster)
    means = jnp.stack([divide(total(heights), total(cluster.present), 1.0), ratio])
    posterior = Posterior(cluster, guide, means, jnp.clip(start.reacted_sd, 1e-7, 0.3), water, choices)
    return posterior, posterior.start(common)


def _with_fitted_noise(common: Array, mean: Array, cluster: Cluster, variant: Variant) -> Array:
    """The common parameters, with sigma and the power refitted to the residuals about `mean`.

    Where the spectra's ratios differ, `markov` takes that for noise, and its power is far off.
    """

    def at_power(power: Array) -> tuple[Array, Array]:
        trial = likelihood.with_fitted_sigma(common.at[POWER].set(power), mean, cluster)
        trial = trial.at[LOG_SIGMA].max(-14.0)
        return trial, likelihood.misfit(mean, trial, cluster) + 8 * (power - 0.5) ** 2

    trials, misfit = jax.lax.map(at_power, jnp.linspace(0, 1, 6) * variant.heteroscedastic)
    return jnp.take_along_axis(trials, jnp.nan_to_num(misfit).argmin(axis=0)[None, None], axis=0)[0]


def _settled(posterior: Posterior, start: Point) -> tuple[Posterior, Whitening]:
    """Climbs to the mode of the shared coordinates, with the guide following."""
    central = jnp.zeros((*posterior.own_shape, start.shape[-1]))

    def climb(step: Array, last: tuple[Guide, Array, Whitening]) -> tuple[Guide, Array, Whitening]:
        current = posterior._replace(guide=last[0], means=last[1])
        whitening = jax.lax.cond(
            step < _GUIDES_LEAD,
            lambda: last[2],
            lambda: last[2].improved(lambda x: current.log_density(x, central)),
        )
        renewed = current.guided_by(current.unpack(whitening.mode, central))
        guide, means = where_each(step < _GUIDED_STEPS, (renewed.guide, renewed.means), last[:2])
        return guide, means, whitening

    first = posterior.guide, posterior.means, Whitening.at(start)
    guide, means, whitening = jax.lax.fori_loop(0, _STEPS, climb, first)
    return posterior._replace(guide=guide, means=means), whitening


def _reported(draw: Draw, cluster: Cluster) -> Quantities:
    return Quantities(
        draw.ratios.mean,
        *likelihood.common_values(draw.common, cluster, 1.0),
        ratio_sd=draw.ratios.spread,
        height_sd=cluster.unit * draw.heights.spread,
        light=cluster.unit * total(cluster.present) * draw.heights.mean * total(draw.patterns[0]),
    )


def _quantiles(draws: Float[Array, "draw n chains_and_batch"]) -> Float[Array, "n level batch"]:
    return jnp.quantile(by_chain(draws[::_THINNING]), jnp.array(_LEVELS), axis=(0, 2)).swapaxes(0, 1)


def _sample(start: Start, shared: Shared, choices: Choices) -> Chains:
    posterior, whitening = _settled(*_first_guess(start, shared.water, choices))
    chains, axes = Posterior(*for_each_chain(posterior[:4]), shared.water, choices), for_each_chain(whitening)
    cluster, count = posterior.cluster, len(whitening.mode)

    def coordinates(z: Point, axes: Whitening) -> tuple[Point, Array]:
        return axes.point(z[:count]), z[count:].reshape(*posterior.own_shape, -1)

    def report(z: Point) -> tuple[Array, ...]:
        x, own = coordinates(z, axes)
        draw = chains.unpack(x, own)
        effects = chains.cluster.unit * draw.heights.effects, draw.ratios.effects
        return jnp.stack(_reported(draw, chains.cluster)), x[: len(draw.common)], *effects, draw.patterns[0]

    keys = scramble(jnp.uint64(shared.seed) << 32 | start.stream)
    size = count + math.prod(posterior.own_shape)
    positions, divergences = sample(
        lambda z: chains.log_density(*coordinates(z, axes)), size, keys, shared.effort
    )
    draws, common, heights, ratios, isotope_ratios = jax.lax.map(report, positions)
    # The power is judged with the common parameters. All else is positive, and judged in logarithms.
    positive = np.flatnonzero(np.array(Quantities._fields) != "power")
    rhat, ess = convergence(jnp.concatenate([jnp.log(draws[:, positive]), common], axis=1))
    centre = posterior.unpack(*coordinates(by_chain(positions).mean(axis=(0, 2)), whitening))
    present = cluster.present[:, None] > 0
    # An isotopic ratio that is not fitted has a median, but no interval.
    reported = (cluster.free[:, None] > 0) | (jnp.array(_LEVELS)[:, None] == 0.5)
    return Chains(
        draws=Quantities(*by_chain(draws).transpose(1, 2, 0, 3)),
        spectrum_height=jnp.where(present, _quantiles(heights), jnp.nan),
        spectrum_ratio=jnp.where(present, _quantiles(ratios), jnp.nan),
        isotope_ratio=jnp.where(reported, _quantiles(isotope_ratios), jnp.nan),
        pattern=centre.patterns[0] / total(centre.patterns[0]),
        quality=judge_fit(start.height, cluster.unit * centre.mean),
        rhat=rhat,
        ess=ess,
        divergences=divergences,
        converged=(rhat < _MOST_RHAT) & (ess > _LEAST_ESS) & (divergences < _MOST_DIVERGENCES),
    )
