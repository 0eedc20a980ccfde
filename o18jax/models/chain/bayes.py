"""Posterior medians and intervals by Hamiltonian Monte Carlo, batched over clusters and chains."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Table, concatenate_tables
from o18jax.engine.batching import Arrays, Kernel, run_again, run_batched
from o18jax.engine.linalg import divide, total
from o18jax.engine.sampler import CHAINS, DRAWS, Effort, sample
from o18jax.models.batch import Fit, as_problems, random_streams
from o18jax.models.chain import likelihood
from o18jax.models.chain.likelihood import LOG_SIGMA, POWER, REACTED, Cluster, Variant
from o18jax.models.chain.markov import Markov
from o18jax.models.chain.maximise import EXCHANGE_COLUMNS, NOISE_COLUMNS, Options, maximise
from o18jax.models.chain.mixed import Mixed
from o18jax.models.chain.posterior import Choices, Guide, Posterior
from o18jax.models.mixtures import likelihood_from_draws
from o18jax.models.quality import KL_LIMIT, judge_fit
from o18jax.models.states import normal_equations

QUANTITIES = ("ratio", "exchange", "sigma", "power", "ratio_sd", "height_sd", "light")
_EFFORTS = (Effort(), Effort(thinning=3), Effort(leapfrog_steps=10, thinning=5))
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
    blocks = [clusters.take(np.arange(start, min(start + _BLOCK, len(clusters)))) for start in starts]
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
    kernel = Kernel(_sample, choices, cost=512, fewest_rows=6, row_outputs=_PER_SPECTRUM)
    guide = maximise(problems, Options(Markov, variant), settings, thorough=False)
    problems = problems.with_columns(
        parameters=guide["parameters"], reacted_sd=guide["reacted_sd"], stream=random_streams(problems)
    )
    first, *longer = (Shared(settings.water, settings.seed, effort) for effort in _EFFORTS)
    found = run_batched(kernel, problems, first, device=settings.device)
    for shared in longer:
        # Longer chains would not change the status of a poor fit, or of a cluster without a heavy form.
        light_only = (found["draws"][:, 0] < _LEAST_RATIO).mean(axis=(1, 2)) > 0.5
        unmixed = (
            ~found["converged"] & (found["seen_peaks"] > 2) & ~_fits_poorly(found, settings) & ~light_only
        )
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


def _guide(arrays: Arrays, cluster: Cluster, water: Water, variant: Variant) -> Guide:
    model = Mixed(cluster, water, variant)
    common = arrays["parameters"][: len(likelihood.first_guess(*model)[0])]
    effects = model.separate_effects(common)
    mean, slopes = model.mean_and_slopes(common, effects)
    common = _with_fitted_noise(common, mean, cluster, variant)
    weight = cluster.measured * jnp.exp(-2 * likelihood.log_deviation(mean, common, cluster))
    (hh, hq), (_, qq) = normal_equations(slopes, mean, weight)[0]
    errors = jnp.stack([divide(1.0, hh - divide(hq**2, qq), 1.0), divide(1.0, qq - divide(hq**2, hh), 1.0)])
    common = common.at[REACTED].max(0.05)
    return Guide(common, jnp.clip(arrays["reacted_sd"], 1e-7, 0.3), effects, errors)


def _with_fitted_noise(common: Array, mean: Array, cluster: Cluster, variant: Variant) -> Array:
    """Where the spectra's ratios differ, `markov` takes that for noise, and its power is far off."""

    def at_power(power: Array) -> tuple[Array, Array]:
        trial = likelihood.with_fitted_sigma(common.at[POWER].set(power), mean, cluster)
        trial = trial.at[LOG_SIGMA].max(-14.0)
        return trial, likelihood.misfit(mean, trial, cluster) + 8 * (power - 0.5) ** 2

    trials, misfit = jax.lax.map(at_power, jnp.linspace(0, 1, 6) * variant.heteroscedastic)
    return jnp.take_along_axis(trials, jnp.nan_to_num(misfit).argmin(axis=0)[None, None], axis=0)[0]


def _quantiles(posterior: Posterior, positions: Array) -> Arrays:
    """Of each spectrum's height and ratio, and of the isotopic ratios that are fitted."""
    cluster = posterior.cluster

    def values(x: Array) -> Arrays:
        draw = posterior.unpack(x)
        height, ratio = jnp.where(cluster.present > 0, draw.effects, jnp.nan)
        ratios = likelihood.patterns(draw.common, cluster, posterior.water, posterior.choices.variant)[0]
        return {"spectrum_height": cluster.unit * height, "spectrum_ratio": ratio, "isotope_ratio": ratios}

    found: Arrays = {}
    for name, drawn in jax.vmap(values)(positions).items():
        quantiles = jnp.quantile(drawn, jnp.array(list(_LEVELS.values())), axis=0)
        found |= {name + end: quantile for end, quantile in zip(_LEVELS, quantiles, strict=True)}
    for end in ("isotope_ratio_low", "isotope_ratio_high"):
        found[end] = jnp.where(cluster.free > 0, found[end], jnp.nan)
    return found


def _sample(arrays: Arrays, shared: Shared, choices: Choices) -> Arrays:
    cluster = likelihood.prepare(arrays, choices.variant)

    def sample_one(cluster: Cluster, guide: Guide, key: Array) -> Arrays:
        posterior = Posterior(cluster, shared.water, guide, choices)

        def report(x: Array) -> Array:
            """The quantities, on the scales where their convergence is judged."""
            draw = posterior.unpack(x)
            values = likelihood.common_columns(draw.common, cluster, shared.water, 1.0)
            ratios = likelihood.patterns(draw.common, cluster, shared.water, choices.variant)[0]
            light = cluster.unit * total(cluster.present) * draw.means[0] * total(ratios)
            positive = [draw.means[1], values["exchange"], values["sigma"], jnp.exp(values["power"])]
            return jnp.log(jnp.stack([*positive, draw.spreads[1], cluster.unit * draw.spreads[0], light]))

        drawn = sample(
            posterior.log_density, report, posterior.start(), len(guide.common), key, shared.effort
        )
        centre = posterior.unpack(drawn.positions.mean(axis=(0, 1)))
        ratios = likelihood.patterns(centre.common, cluster, shared.water, choices.variant)[0]
        logged = jnp.moveaxis(drawn.draws, -1, 0)
        return _quantiles(
            posterior, drawn.positions[:, ::_THINNING].reshape(-1, drawn.positions.shape[-1])
        ) | {
            "draws": jnp.exp(logged).at[QUANTITIES.index("power")].set(logged[QUANTITIES.index("power")]),
            "rhat": drawn.rhat,
            "ess": drawn.ess,
            "divergences": drawn.divergences,
            "fitted": cluster.unit * posterior.mean(centre),
            "pattern": ratios / total(ratios),
        }

    guide = _guide(arrays, cluster, shared.water, choices.variant)
    keys = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(jax.random.key(shared.seed), arrays["stream"])
    found: Arrays = jax.vmap(sample_one, in_axes=(-1, -1, 0), out_axes=-1)(cluster, guide, keys)
    mixed = (
        (found["rhat"] < _MOST_RHAT)
        & (found["ess"] > _LEAST_ESS)
        & (found["divergences"] < _MOST_DIVERGENCES)
    )
    quality = judge_fit(arrays["height"], found.pop("fitted"))
    return found | quality | {"converged": mixed}
