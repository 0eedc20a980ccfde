"""Maximum likelihood for `markov` and `mixed`: the stages of the search, and the result's columns."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from o18jax.chemistry.sites import MAX_EXCHANGE, Water
from o18jax.data.clusters import Clusters
from o18jax.data.likelihood import NORMAL_DOF
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Table
from o18jax.engine.batching import Arrays, Kernel, run_again, run_batched
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, solve, total
from o18jax.engine.optimise import Bounds, Point, fisher_scoring, lbfgs
from o18jax.engine.padding import Problems
from o18jax.models.batch import Fit, as_problems
from o18jax.models.chain.likelihood import FIRST_RATIO, REACTED, Cluster, Variant, log_deviation, prepare
from o18jax.models.intervals import Refit, interval, t_quantile
from o18jax.models.quality import judge_fit
from o18jax.models.states import Heights

_FIRST_STEPS, _MORE_STEPS = 25, 300
EXCHANGE_COLUMNS = ("exchange", "exchange_low", "exchange_high")
NOISE_COLUMNS = ("sigma", "power")


class Model(Protocol):
    """A likelihood over `x`, which begins with the common parameters and may end with one for each row."""

    def start(self) -> tuple[Point, Bounds]: ...
    def objective(self, x: Point) -> Array: ...
    def newton(self, x: Point, gradient: Point, damping: Array, free: Array) -> Point: ...
    def mean(self, x: Point) -> Heights: ...
    def columns(self, x: Point, free: Array) -> Arrays: ...


class Options(NamedTuple):
    model: Callable[[Cluster, Water, Variant], Model]
    variant: Variant
    per_spectrum: tuple[str, ...] = ()  # of the model's columns


class Shared(NamedTuple):
    water: Water
    steps: Any


def damped_solve(information: Array, right: Point, damping: Array | float, free: Array) -> Point:
    lifted = information * (1 + damping * jnp.eye(len(right))[..., None])
    return solve(lifted, right[:, None], free)[:, 0]


def variance_of(model: Model, x: Point, free: Array, index: int | Array) -> Array:
    """A parameter on its bound is freed for its own variance; the others stay where they are held."""
    unit = jnp.zeros_like(x).at[index].set(1.0)
    return model.newton(x, unit, jnp.full(x.shape[1:], 1e-12), free | (unit > 0))[index]


def kernel_for(options: Options) -> Kernel:
    return Kernel(
        _estimate, options, cost=24, fewest_rows=6, row_outputs=("row_parameter", *options.per_spectrum)
    )


def maximise(problems: Problems, options: Options, settings: FitSettings, thorough: bool = True) -> Table:
    """Fisher scoring does the bulk. What it leaves goes to L-BFGS, and back to be checked."""
    kernel, shared = kernel_for(options), Shared(settings.water, _FIRST_STEPS)
    size = problems.columns["pattern"].shape[1] + 4
    rows = {**problems.rows, "row_parameter": np.full(len(problems.rows["height"]), np.nan)}
    problems = Problems(
        {**problems.columns, "parameters": np.full((problems.count, size), np.nan)}, rows, problems.offsets
    )
    found = run_batched(kernel, problems, shared, device=settings.device)
    rescue = kernel._replace(function=_rescue, cost=1024)
    for stage in (kernel, rescue, kernel) if thorough else (kernel,):
        rows["row_parameter"] = found["row_parameter"]
        problems = Problems({**problems.columns, "parameters": found["parameters"]}, rows, problems.offsets)
        stragglers = ~found["converged"] & (found["seen_peaks"] > 2)
        run_again(stage, problems, shared._replace(steps=_MORE_STEPS), found, stragglers, settings.device)
    return found


def fit_by_likelihood(
    clusters: Clusters, settings: FitSettings, options: Options, own: tuple[str, ...], enough_spectra: int
) -> Fit:
    sites = options.variant.sites
    problems = as_problems(clusters, sites, settings)
    found = maximise(problems, options, settings)
    reach = t_quantile(found["dof"]) * found["reacted_sd"]
    for name, sign in (("exchange_low", 1), ("exchange_high", -1)):
        unreacted = np.clip(np.exp(-found["exchange"] / 2) + sign * reach, np.exp(-MAX_EXCHANGE / 2), 1)
        found[name] = np.abs(2 * np.log(unreacted))
    fitted = Problems(
        {**problems.columns, "parameters": found["parameters"]},
        {**problems.rows, "row_parameter": found["row_parameter"]},
        problems.offsets,
    )
    kernel = kernel_for(options)
    noise_law = kernel._replace(function=_noise_law, row_outputs=("fitted", "noise"))
    refit = Refit(kernel, noise_law, Shared(settings.water, _FIRST_STEPS // 2), enough_spectra)
    found |= interval(found, refit, fitted, settings)
    if not sites.exchanging:
        found |= dict.fromkeys(EXCHANGE_COLUMNS, np.full(len(clusters), np.nan))
    return Fit(
        found,
        sites,
        (*EXCHANGE_COLUMNS, *NOISE_COLUMNS, *own, "log_likelihood"),
        _isotope_ratios(found) if options.variant.free_ratios else {},
        {name.removeprefix("spectrum_"): found[name] for name in options.per_spectrum},
    )


def _isotope_ratios(found: Table) -> Table:
    """Each peak over the first, with a Wald interval for its logarithm where it was fitted."""
    ratio, log_sd = found["pattern"] / found["pattern"][:, :1], found["log_ratio_sd"]
    factor = np.exp(np.minimum(t_quantile(found["noise_dof"])[:, None] * log_sd, 50))
    return {
        "pattern": found["pattern"],
        "isotope_ratio": ratio,
        "isotope_ratio_low": ratio / factor,
        "isotope_ratio_high": ratio * factor,
    }


def _resume(arrays: Arrays, shared: Shared, options: Options) -> tuple[Cluster, Model, Point, Bounds]:
    """The model, and where an earlier stage left its parameters, if one did."""
    cluster = prepare(arrays, options.variant)
    model = options.model(cluster, shared.water, options.variant)
    start, bounds = model.start()
    count = len(start) - len(cluster.height)
    earlier = jnp.concatenate([arrays["parameters"][:count], arrays["row_parameter"]])
    return cluster, model, jnp.where(jnp.isfinite(earlier), earlier, start), bounds


def _saved(x: Point, arrays: Arrays) -> Arrays:
    count = len(x) - len(arrays["height"])
    return {"parameters": arrays["parameters"].at[:count].set(x[:count]), "row_parameter": x[count:]}


def _estimate(arrays: Arrays, shared: Shared, options: Options) -> Arrays:
    cluster, model, start, bounds = _resume(arrays, shared, options)
    search = fisher_scoring(model.objective, model.newton, start, bounds, shared.steps)
    free, count = bounds.free(search.x, search.gradient), total(total(cluster.measured))
    columns = model.columns(search.x, free)
    columns["reacted_sd"] = jnp.sqrt(variance_of(model, search.x, free, REACTED) * columns["correction"])
    columns["reacted_sd"] = jnp.where(columns["reacted_sd"] > 0, columns["reacted_sd"], 1.0)
    if options.variant.free_ratios:
        places = FIRST_RATIO + jnp.arange(len(cluster.ratios) - options.variant.sites.shift - 1)
        variances = jax.lax.map(lambda place: variance_of(model, search.x, free, place), places)
        variances = jnp.pad(variances, ((1, options.variant.sites.shift), (0, 0))) * columns["correction"]
        columns["log_ratio_sd"] = jnp.where(cluster.free > 0, jnp.sqrt(variances), jnp.nan)
        columns["noise_dof"] = jnp.where(cluster.dof > 0, cluster.dof, NORMAL_DOF)
    columns["log_likelihood"] = -search.value - count * jnp.log(jnp.sqrt(2 * jnp.pi) * cluster.unit)
    quality = judge_fit(arrays["height"], cluster.unit * model.mean(search.x))
    return columns | quality | _saved(search.x, arrays) | {"converged": search.converged}


def _rescue(arrays: Arrays, shared: Shared, options: Options) -> Arrays:
    cluster, model, start, bounds = _resume(arrays, shared, options)
    heavy_damping = jnp.full(start.shape[1:], 1e6)  # leaves the inverse of the information's diagonal
    variance = 1e6 * model.newton(start, jnp.ones_like(start), heavy_damping, bounds.lower < bounds.upper)
    scale = jnp.minimum(jnp.sqrt(jnp.abs(variance)), 1.0)

    def objective(x: Point, member: Cluster) -> Array:
        return options.model(member, shared.water, options.variant).objective(x)

    return _saved(lbfgs(objective, start, bounds, scale, cluster), arrays)


def _noise_law(arrays: Arrays, shared: Shared, options: Options) -> Arrays:
    cluster, model, x, _ = _resume(arrays, shared, options)
    mean = computed_once(model.mean(x))
    correction = divide(total(total(cluster.measured)), cluster.dof, 1.0)
    noise = jnp.exp(log_deviation(mean, x, cluster)) * jnp.sqrt(correction)
    return {"fitted": cluster.unit * mean, "noise": cluster.unit * noise * cluster.measured}
