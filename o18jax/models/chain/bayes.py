"""Posterior medians and intervals by Hamiltonian Monte Carlo, batched over clusters and chains."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import site_counts
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Table, concatenate_tables
from o18jax.engine.batching import Arrays, Kernel, run_again, run_batched
from o18jax.engine.elementary import scramble
from o18jax.engine.linalg import divide, total
from o18jax.engine.optimise import Point
from o18jax.engine.sampler import CHAINS, DRAWS, Effort, by_chain, convergence, for_each_chain, sample
from o18jax.engine.whitening import Whitening
from o18jax.models.batch import Fit, as_problems, random_streams
from o18jax.models.chain import likelihood
from o18jax.models.chain.guide import Guide
from o18jax.models.chain.likelihood import LOG_SIGMA, POWER, REACTED, Cluster, Variant
from o18jax.models.chain.markov import Markov
from o18jax.models.chain.maximise import EXCHANGE_COLUMNS, NOISE_COLUMNS, Options, maximise
from o18jax.models.chain.mixed import Mixed
from o18jax.models.chain.posterior import Choices, Draw, Posterior
from o18jax.models.mixtures import likelihood_from_draws
from o18jax.models.quality import KL_LIMIT, judge_fit

QUANTITIES = ("ratio", "exchange", "sigma", "power", "ratio_sd", "height_sd", "light")
_EFFORTS = (Effort(), Effort(leapfrog_steps=10, thinning=2))
# On the way to the mode, the guide is renewed after each step but the last few. It gets a lead, since where
# the spectra's ratios differ far beyond their noise, the first guide would point the wrong way.
_STEPS, _GUIDED_STEPS, _GUIDES_LEAD = 27, 21, 3
_MOST_RHAT, _LEAST_ESS, _MOST_DIVERGENCES = 1.02, 200, 0.01 * CHAINS * DRAWS
_LEAST_RATIO = 1e-3
_BLOCK = 1024  # clusters whose draws are in memory at once
_LEVELS = {"": 0.5, "_low": 0.025, "_high": 0.975}
_PER_SPECTRUM = tuple(f"spectrum_{name}{end}" for name in ("height", "ratio") for end in _LEVELS)
_THINNING = 4  # of the draws that tell each spectrum's effects and the isotopic ratios


class Shared(NamedTuple):
    water: Water
    seed: Any
    effort: Effort


def fit(clusters: Clusters, sites: Sites, settings: FitSettings) -> Fit:
    starts = range(0, max(len(clusters), 1), _BLOCK)
    blocks = [clusters.take(slice(start, start + _BLOCK)) for start in starts]
    found = concatenate_tables([_fit_block(block, sites, settings) for block in blocks])
    kept = ("draws_", "pattern", "isotope_ratio") if settings.isotopes == "free" else ("draws_", "pattern")
    spreads = ("ratio_sd", "height_sd") if settings.effects == "random" else ()
    return Fit(
        found,
        sites,
        (*EXCHANGE_COLUMNS, *NOISE_COLUMNS, *spreads, "rhat", "ess", "divergences"),
        details={name: column for name, column in found.items() if name.startswith(kept)},
        spectrum_fits={name.removeprefix("spectrum_"): found[name] for name in _PER_SPECTRUM},
        likelihood=RatioLikelihood(*(found[f"likelihood_{name}"] for name in RatioLikelihood._fields)),
    )


def _fit_block(clusters: Clusters, sites: Sites, settings: FitSettings) -> Table:
    problems, variant = as_problems(clusters, sites, settings), Variant.of(settings, sites)
    choices = Choices(variant, settings.effects == "random", settings.prior == "vague")
    kernel = Kernel(_sample, choices, cost=128, fewest_rows=6, row_outputs=_PER_SPECTRUM)
    best = maximise(problems, Options(Markov, variant), settings, thorough=False)
    problems = problems.with_columns(
        parameters=best["parameters"], reacted_sd=best["reacted_sd"], stream=random_streams(problems)
    )
    first, *longer = (Shared(settings.water, settings.seed, effort) for effort in _EFFORTS)
    found = run_batched(kernel, problems, first, device=settings.device)
    for shared in longer:
        # Longer chains would not change the status of a poor fit, or of a cluster without a heavy form.
        no_heavy = (found["draws"][:, 0] < _LEAST_RATIO).mean(axis=(1, 2)) > 0.5
        no_heavy |= site_counts(clusters.ions, settings.labelling, settings.enzyme) == 0
        unmixed = ~found["converged"] & (found["seen_peaks"] > 2) & ~_fits_poorly(found, settings) & ~no_heavy
        run_again(kernel, problems, shared, found, unmixed, settings.device)
    draws = found.pop("draws")
    with np.errstate(divide="ignore", invalid="ignore"):  # a hopeless cluster's draws may be infinite
        low, median, high = np.quantile(
            draws.reshape(*draws.shape[:2], CHAINS * DRAWS), [0.025, 0.5, 0.975], axis=2
        )
        found["log2_ratio_se"] = np.log2(draws[:, 0]).std(axis=(1, 2))
        found["heavy"] = median[:, QUANTITIES.index("light")] * median[:, 0]
    for index, name in enumerate(QUANTITIES):
        found |= {name: median[:, index], f"{name}_low": low[:, index], f"{name}_high": high[:, index]}
        if settings.keep_draws:
            found[f"draws_{name}"] = draws[:, index]
    found["incorporation"] = -np.expm1(-found["exchange"] / 2) * settings.water.o18
    summary = likelihood_from_draws(draws[:, QUANTITIES.index("ratio")].reshape(-1, CHAINS * DRAWS))
    distrusted = ~found["converged"] | _fits_poorly(found, settings)
    found |= {f"likelihood_{name}": column for name, column in summary.silenced(distrusted)._asdict().items()}
    # The prior is on log Q, so no draw is zero. An interval that runs off towards it has no bound there.
    found["ratio_low"][found["ratio_low"] < _LEAST_RATIO] = 0.0
    found["ratio_high"][found["ratio_high"] > 1 / _LEAST_RATIO] = np.inf
    return found


def _fits_poorly(found: Table, settings: FitSettings) -> np.ndarray:
    return np.asarray((found["ln_kl"] >= KL_LIMIT) & settings.fitness_check)


def _first_guess(arrays: Arrays, water: Water, choices: Choices) -> tuple[Posterior, Point]:
    """From the fit of `markov`."""
    cluster = likelihood.prepare(arrays, choices.variant)
    model = Mixed(cluster, water, choices.variant)
    count = len(likelihood.first_guess(*model)[0])
    common, fraction = arrays["parameters"][:count], jnp.clip(arrays["parameters"][count], 1e-3, 1 - 1e-3)
    separate = model.mean_and_slopes(common, model.separate_effects(common))[0]
    common = _with_fitted_noise(common, separate, cluster, choices.variant).at[REACTED].max(0.05)
    (light, heavy), ratio = likelihood.patterns(common, *model), fraction / (1 - fraction)
    heights = divide(total(cluster.height, 1), total(cluster.measured * (light + ratio * heavy), 1))
    guide = Guide.about(common, (light, heavy), jnp.stack([heights, ratio + 0 * heights]), cluster)
    means = jnp.stack([divide(total(heights), total(cluster.present), 1.0), ratio])
    posterior = Posterior(cluster, guide, means, jnp.clip(arrays["reacted_sd"], 1e-7, 0.3), water, choices)
    return posterior, posterior.start(common)


def _with_fitted_noise(common: Array, mean: Array, cluster: Cluster, variant: Variant) -> Array:
    """Where the spectra's ratios differ, `markov` takes that for noise, and its power is far off."""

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
        guide, means = jax.tree.map(
            lambda new, old: jnp.where(step < _GUIDED_STEPS, new, old),
            (renewed.guide, renewed.means),
            last[:2],
        )
        return guide, means, whitening

    first = posterior.guide, posterior.means, Whitening.at(start)
    guide, means, whitening = jax.lax.fori_loop(0, _STEPS, climb, first)
    return posterior._replace(guide=guide, means=means), whitening


def _reported(draw: Draw, cluster: Cluster, water: Water) -> Arrays:
    values = likelihood.common_columns(draw.common, cluster, water, 1.0) | {
        "ratio": draw.ratios.mean,
        "ratio_sd": draw.ratios.spread,
        "height_sd": cluster.unit * draw.heights.spread,
        "light": cluster.unit * total(cluster.present) * draw.heights.mean * total(draw.patterns[0]),
    }
    return {
        "draws": jnp.stack([values[name] for name in QUANTITIES]),
        "spectrum_height": cluster.unit * draw.heights.effects,
        "spectrum_ratio": draw.ratios.effects,
        "isotope_ratio": draw.patterns[0],
    }


def _quantiles(drawn: Arrays, cluster: Cluster) -> Arrays:
    """Of each spectrum's height and ratio, and of the isotopic ratios that are fitted."""
    found: Arrays = {}
    for name, values in drawn.items():
        thinned = by_chain(values[::_THINNING])
        quantiles = jnp.quantile(thinned, jnp.array(list(_LEVELS.values())), axis=(0, 2))
        if name in _PER_SPECTRUM:
            quantiles = jnp.where(cluster.present > 0, quantiles, jnp.nan)
        found |= {name + end: quantile for end, quantile in zip(_LEVELS, quantiles, strict=True)}
    for end in ("isotope_ratio_low", "isotope_ratio_high"):
        found[end] = jnp.where(cluster.free > 0, found[end], jnp.nan)
    return found


def _sample(arrays: Arrays, shared: Shared, choices: Choices) -> Arrays:
    posterior, whitening = _settled(*_first_guess(arrays, shared.water, choices))
    chains, axes = Posterior(*for_each_chain(posterior[:4]), shared.water, choices), for_each_chain(whitening)
    cluster, count = posterior.cluster, len(whitening.mode)

    def coordinates(z: Point, axes: Whitening) -> tuple[Point, Array]:
        return axes.point(z[:count]), z[count:].reshape(*posterior.own_shape, -1)

    def report(z: Point) -> Arrays:
        x, own = coordinates(z, axes)
        draw = chains.unpack(x, own)
        return _reported(draw, chains.cluster, shared.water) | {"common": x[: len(draw.common)]}

    keys = scramble(jnp.uint64(shared.seed) << 32 | arrays["stream"])
    size = count + math.prod(posterior.own_shape)
    positions, divergences = sample(
        lambda z: chains.log_density(*coordinates(z, axes)), size, keys, shared.effort
    )
    drawn = jax.lax.map(report, positions)
    draws, common = drawn.pop("draws"), drawn.pop("common")
    # The power is judged with the common parameters. All else is positive, and judged in logarithms.
    positive = np.flatnonzero(np.array(QUANTITIES) != "power")
    rhat, ess = convergence(jnp.concatenate([jnp.log(draws[:, positive]), common], axis=1))
    centre = posterior.unpack(*coordinates(by_chain(positions).mean(axis=(0, 2)), whitening))
    return (
        _quantiles(drawn, cluster)
        | judge_fit(arrays["height"], cluster.unit * centre.mean)
        | {
            "draws": by_chain(draws).transpose(1, 2, 0, 3),
            "pattern": centre.patterns[0] / total(centre.patterns[0]),
            "rhat": rhat,
            "ess": ess,
            "divergences": divergences,
            "converged": (rhat < _MOST_RHAT) & (ess > _LEAST_ESS) & (divergences < _MOST_DIVERGENCES),
        }
    )
