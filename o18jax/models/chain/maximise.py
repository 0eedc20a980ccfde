"""Maximum likelihood for `markov` and `mixed`: the stages of the search, and the result's columns."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from o18jax.chemistry.sites import MAX_EXCHANGE, Water
from o18jax.data.clusters import Clusters
from o18jax.data.likelihood import NORMAL_DOF
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table
from o18jax.engine.bootstrap import NoiseLaw
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray, Kernel, Result
from o18jax.engine.linalg import solve, total
from o18jax.engine.optimise import Bounds, Point, fisher_scoring, lbfgs
from o18jax.models.batch import Fit, Peaks, peaks_of
from o18jax.models.chain import likelihood
from o18jax.models.chain.likelihood import FIRST_RATIO, REACTED, Cluster, CommonValues, Variant
from o18jax.models.intervals import FractionEstimate, Refit, fraction_of, interval, t_quantile
from o18jax.models.quality import Quality, judge_fit
from o18jax.models.states import Abundances, Heights

_FIRST_STEPS, _MORE_STEPS = 25, 300


class Parameters(NamedTuple):
    """Where a search stands, in shapes that serve both models. NaN stands for the model's own start."""

    of_cluster: Float[AnyArray, "_ batch"]
    of_rows: Float[AnyArray, "row batch"]


class Problem(NamedTuple):
    """The `Peaks` of each cluster, and the parameters from which to search."""

    height: Float[AnyArray, "row peak batch"]
    pattern: Float[AnyArray, "peak batch"]
    start: Parameters


class Spreads(NamedTuple):
    """The standard deviations of the random effects across spectra."""

    ratio_sd: Float[AnyArray, " batch"]
    height_sd: Float[AnyArray, " batch"]


class SpectrumEffects(NamedTuple):
    height: Float[AnyArray, "row batch"]
    ratio: Float[AnyArray, "row batch"]


class Readout(NamedTuple):
    """What a model's parameters mean, in the units of the data."""

    abundances: Abundances
    common: CommonValues
    fraction_sd: Float[AnyArray, " batch"]
    dof: Float[AnyArray, " batch"]
    pattern: Float[AnyArray, "peak batch"]  # the fitted natural pattern
    spreads: Spreads | None = None  # only a model with random effects has the last two
    per_spectrum: SpectrumEffects | None = None


class Maximum(NamedTuple):
    """The end of a search."""

    readout: Readout
    quality: Quality
    parameters: Parameters
    converged: Bool[AnyArray, " batch"]
    log_likelihood: Float[AnyArray, " batch"]
    reacted_sd: Float[AnyArray, " batch"]
    noise_dof: Float[AnyArray, " batch"]
    log_ratio_sd: Float[AnyArray, "peak batch"] | None  # of free isotopic ratios


@runtime_checkable
class Model(Protocol):
    """A likelihood over `x`, which begins with the common parameters and ends with one for each row."""

    def start(self) -> tuple[Point, Bounds]: ...
    def objective(self, x: Point) -> Array: ...
    def newton(self, x: Point, gradient: Point, damping: Array, free: Array) -> Point: ...
    def mean(self, x: Point) -> Heights: ...
    def readout(self, x: Point, free: Array) -> Readout: ...


class Options(NamedTuple):
    model: Callable[[Cluster, Water, Variant], Model]
    variant: Variant


class Shared(NamedTuple):
    water: Water
    steps: Any  # the most steps of Fisher scoring


def damped_solve(information: Array, right: Point, damping: Array | float, free: Array) -> Point:
    """Solves (information + damping * its diagonal) step = right, for the parameters that are free."""
    lifted = information * (1 + damping * jnp.eye(len(right))[..., None])
    return solve(lifted, right[:, None], free)[:, 0]


def variance_of(model: Model, x: Point, free: Array, index: int | Array) -> Array:
    """The variance of one parameter. It is freed if it lies on its bound; other such parameters stay held."""
    unit = jnp.zeros_like(x).at[index].set(1.0)
    return model.newton(x, unit, jnp.full(x.shape[1:], 1e-12), free | (unit > 0))[index]


class Maximiser(NamedTuple):
    """The stages of the search for a set of clusters."""

    peaks: Peaks
    offsets: Column
    options: Options
    settings: FitSettings

    def scored(self) -> Maximum:
        """Fisher scoring: a few steps for all clusters, and then many for those that have not converged."""
        peaks, offsets, options, settings = self
        of_cluster = np.full((len(peaks.pattern), peaks.pattern.shape[1] + 4), np.nan)
        problem = Problem(*peaks, Parameters(of_cluster, np.full(len(peaks.height), np.nan)))
        kernel, shared = _kernel(_estimate, options), Shared(settings.water, _FIRST_STEPS)
        found = kernel.run(problem, shared, offsets=offsets, device=settings.device)
        return self._again(kernel, found, found)

    def rescued(self, found: Maximum) -> Maximum:
        """Sends the clusters that have not converged to L-BFGS, and back to Fisher scoring to be checked."""
        by_lbfgs = _kernel(_by_lbfgs, self.options)._replace(cost=1024)
        found = found._replace(parameters=self._again(by_lbfgs, found, found.parameters))
        return self._again(_kernel(_estimate, self.options), found, found)

    def _again(self, kernel: Kernel[Problem, Result], found: Maximum, previous: Result) -> Result:
        """The `previous` results, with the kernel's own for the clusters that have not converged."""
        problem, shared = Problem(*self.peaks, found.parameters), Shared(self.settings.water, _MORE_STEPS)
        again, device = ~found.converged & (found.quality.seen_peaks > 2), self.settings.device
        return kernel.run_again(problem, shared, previous, again, offsets=self.offsets, device=device)


def fit_by_likelihood(
    clusters: Clusters, settings: FitSettings, options: Options, enough_spectra: int
) -> Fit:
    """Fits by Fisher scoring, and by L-BFGS where that leaves a cluster unconverged."""
    sites, offsets = options.variant.sites, clusters.spectra.offsets
    peaks = peaks_of(clusters, sites, settings)
    maximiser = Maximiser(peaks, offsets, options, settings)
    found = maximiser.rescued(maximiser.scored())

    readout, spectra = found.readout, found.quality.spectra
    fraction = fraction_of(readout.abundances)
    refit = Refit(
        _kernel(_abundances, options),
        _kernel(_noise_law, options),
        Problem(*peaks, found.parameters),
        offsets,
        Shared(settings.water, _FIRST_STEPS // 2),
        enough_spectra,
    )
    exchange = _exchange_columns(found)
    if not sites.exchanging:
        exchange = dict.fromkeys(exchange, np.full(len(clusters), np.nan))
    noise = {"sigma": readout.common.sigma, "power": readout.common.power}
    spreads = readout.spreads._asdict() if readout.spreads else {}
    estimate = FractionEstimate(fraction, readout.fraction_sd, readout.dof, spectra, spectra)
    ends, replicates = interval(estimate, refit, settings)
    return Fit(
        sites,
        readout.abundances,
        ends,
        found.quality,
        converged=found.converged,
        dof=readout.dof,
        own_columns=exchange | noise | spreads | {"log_likelihood": found.log_likelihood},
        details=_isotope_ratios(found) | replicates,
        spectrum_fits=readout.per_spectrum._asdict() if readout.per_spectrum else {},
    )


def _kernel(
    function: Callable[[Problem, Shared, Options], Result], options: Options
) -> Kernel[Problem, Result]:
    row_outputs = ("of_rows", "per_spectrum", *NoiseLaw._fields)
    return Kernel(
        function, options, cost=24, fewest_rows=6, row_inputs=("height", "of_rows"), row_outputs=row_outputs
    )


def _exchange_columns(found: Maximum) -> Table:
    """The exchange with its interval, which is a Wald interval for the unreacted share."""
    exchange, reach = found.readout.common.exchange, t_quantile(found.readout.dof) * found.reacted_sd
    unreacted = np.clip(np.exp(-exchange / 2) + np.array([reach, -reach]), np.exp(-MAX_EXCHANGE / 2), 1)
    low, high = np.abs(2 * np.log(unreacted))
    return {"exchange": exchange, "exchange_low": low, "exchange_high": high}


def _isotope_ratios(found: Maximum) -> Table:
    """Each peak over the first, with a Wald interval for its logarithm. Empty if no ratio was free."""
    if found.log_ratio_sd is None:
        return {}
    pattern = found.readout.pattern
    ratio = pattern / pattern[:, :1]
    factor = np.exp(np.minimum(t_quantile(found.noise_dof)[:, None] * found.log_ratio_sd, 50))
    return {
        "pattern": pattern,
        "isotope_ratio": ratio,
        "isotope_ratio_low": ratio / factor,
        "isotope_ratio_high": ratio * factor,
    }


def _resume(problem: Problem, shared: Shared, options: Options) -> tuple[Cluster, Model, Point, Bounds]:
    """The cluster, its model, the point where an earlier stage ended or else the start, and the bounds."""
    cluster = likelihood.prepare(problem.height, problem.pattern, options.variant)
    model = options.model(cluster, shared.water, options.variant)
    start, bounds = model.start()
    count = len(start) - len(cluster.height)
    earlier = jnp.concatenate([problem.start.of_cluster[:count], problem.start.of_rows])
    return cluster, model, jnp.where(jnp.isfinite(earlier), earlier, start), bounds


def _saved(x: Point, problem: Problem) -> Parameters:
    count = len(x) - len(problem.height)
    return Parameters(problem.start.of_cluster.at[:count].set(x[:count]), x[count:])


def _estimate(problem: Problem, shared: Shared, options: Options) -> Maximum:
    cluster, model, start, bounds = _resume(problem, shared, options)
    search = fisher_scoring(model.objective, model.newton, start, bounds, shared.steps)
    free, count = bounds.free(search.x, search.gradient), total(total(cluster.measured))
    reacted_sd = jnp.sqrt(variance_of(model, search.x, free, REACTED) * cluster.dof_correction)
    log_ratio_sd, shift = None, options.variant.sites.shift
    if options.variant.free_ratios:
        places = FIRST_RATIO + jnp.arange(len(cluster.ratios) - shift - 1)
        variances = jax.lax.map(lambda place: variance_of(model, search.x, free, place), places)
        variances = jnp.pad(variances, ((1, shift), (0, 0))) * cluster.dof_correction
        log_ratio_sd = jnp.where(cluster.free > 0, jnp.sqrt(variances), jnp.nan)
    return Maximum(
        model.readout(search.x, free),
        judge_fit(problem.height, cluster.unit * model.mean(search.x)),
        _saved(search.x, problem),
        search.converged,
        log_likelihood=-search.value - count * jnp.log(jnp.sqrt(2 * jnp.pi) * cluster.unit),
        reacted_sd=jnp.where(reacted_sd > 0, reacted_sd, 1.0),
        noise_dof=jnp.where(cluster.dof > 0, cluster.dof, NORMAL_DOF),
        log_ratio_sd=log_ratio_sd,
    )


def _abundances(problem: Problem, shared: Shared, options: Options) -> Abundances:
    return _estimate(problem, shared, options).readout.abundances


def _by_lbfgs(problem: Problem, shared: Shared, options: Options) -> Parameters:
    cluster, model, start, bounds = _resume(problem, shared, options)
    heavy_damping = jnp.full(start.shape[1:], 1e6)  # leaves the inverse of the information's diagonal
    variance = 1e6 * model.newton(start, jnp.ones_like(start), heavy_damping, bounds.lower < bounds.upper)
    scale = jnp.minimum(jnp.sqrt(jnp.abs(variance)), 1.0)

    def objective(x: Point, member: Cluster) -> Array:
        return options.model(member, shared.water, options.variant).objective(x)

    return _saved(lbfgs(objective, start, bounds, scale, cluster), problem)


def _noise_law(problem: Problem, shared: Shared, options: Options) -> NoiseLaw:
    cluster, model, x, _ = _resume(problem, shared, options)
    mean = computed_once(model.mean(x))
    noise = jnp.exp(likelihood.log_deviation(mean, x, cluster)) * jnp.sqrt(cluster.dof_correction)
    return NoiseLaw(cluster.unit * mean, cluster.unit * noise * cluster.measured)
