"""What `yao`, `nnls` and `bilinear` share: their kernels, and the uncertainty of a fit to many spectra."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from o18jax.chemistry.sites import Sites
from o18jax.data.likelihood import NORMAL_DOF
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table
from o18jax.engine.bootstrap import NoiseLaw
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.models.batch import Fit, Peaks
from o18jax.models.intervals import FractionEstimate, Refit, fraction_of, interval
from o18jax.models.quality import ASSUMED_NOISE, Quality, judge_fit
from o18jax.models.states import Abundances, Heights

_ENOUGH_SPECTRA = 4
_NOISE_FLOOR = 0.02  # of a typical height


class Covariance(NamedTuple):
    """The errors of light and heavy, for each cluster or for each spectrum."""

    light_se: Float[AnyArray, "... batch"]
    heavy_se: Float[AnyArray, "... batch"]
    light_heavy_covariance: Float[AnyArray, "... batch"]


class Solved(NamedTuple):
    """A model's solution, with its heavy fraction written as a linear function of the heights."""

    abundances: Abundances
    fitted: Heights
    influence: Heights  # the derivative of the heavy fraction by each height
    weight: Float[Array, "row batch"]  # of each spectrum in the fit
    dof: Array  # the number of heights less that of parameters
    sum_influence: Heights | None = None  # the derivative of light + heavy by each height
    converged: Bool[Array, " batch"] | None = None
    per_spectrum: Any = None  # a NamedTuple of results [row, batch], if the model fits single spectra


class LeastSquaresFit(NamedTuple):
    """A solution with its uncertainty and quality. A field is None where the `Solved` lacks its source."""

    abundances: Abundances
    fraction_sd: Float[AnyArray, " batch"]
    dof: Float[AnyArray, " batch"]
    effective_spectra: Float[AnyArray, " batch"]
    quality: Quality
    covariance: Covariance | None
    converged: Bool[AnyArray, " batch"] | None
    per_spectrum: Any


class Solver(NamedTuple):
    """A least-squares model `solve(peaks, shared, sites)`, and the kernels that are built on it."""

    solve: Callable[[Peaks, Any, Sites], Solved]
    sites: Sites

    def kernel(self, row_outputs: tuple[str, ...] = ()) -> Kernel[Peaks, LeastSquaresFit]:
        return Kernel(_estimate, self, cost=16, row_inputs=("height",), row_outputs=row_outputs)

    def refit(self, peaks: Peaks, offsets: Column, shared: Any) -> Refit:
        fit = Kernel(_abundances, self, cost=16, row_inputs=("height",))
        noise_law = Kernel(_noise_law, self, row_inputs=("height",), row_outputs=NoiseLaw._fields)
        return Refit(fit, noise_law, peaks, offsets, shared)

    def with_interval(
        self, found: LeastSquaresFit, refit: Refit, settings: FitSettings, details: Table | None = None
    ) -> Fit:
        """The kernel's result as a `Fit`, with the interval that the settings ask for."""
        fraction, spectra = fraction_of(found.abundances), found.quality.spectra
        estimate = FractionEstimate(fraction, found.fraction_sd, found.dof, spectra, found.effective_spectra)
        ends, replicates = interval(estimate, refit, settings)
        return Fit(
            self.sites,
            found.abundances,
            ends,
            found.quality,
            converged=found.converged,
            dof=found.dof,
            own_columns=found.covariance._asdict() if found.covariance else {},
            details=(details or {}) | replicates,
            spectrum_fits=found.per_spectrum._asdict() if found.per_spectrum else {},
        )


def sample_covariance(
    abundances: Abundances, sum_variance: Array, fraction_variance: Array, covariance: Array
) -> Covariance:
    """The errors of light = T (1 - f) and heavy = T f, by the delta method from those of T and f."""
    whole = abundances.light + abundances.heavy
    f, cross, spread = divide(abundances.heavy, whole), whole * covariance, whole**2 * fraction_variance
    return Covariance(
        jnp.sqrt(((1 - f) ** 2 * sum_variance - 2 * (1 - f) * cross + spread).clip(0)),
        jnp.sqrt((f**2 * sum_variance + 2 * f * cross + spread).clip(0)),
        f * (1 - f) * sum_variance + (1 - 2 * f) * cross - spread,
    )


def counted_states(sites: Sites) -> list[float]:
    """1 for each state that counts towards light + heavy, and 0 for that of a third channel."""
    return [1.0] * (len(sites.states) - sites.bystanders) + [0.0] * sites.bystanders


def measured_heights(height: Heights) -> tuple[Heights, Heights]:
    """The heights with zeros where unmeasured, and weights that are 0 there and in empty spectra, else 1."""
    filled = jnp.where(jnp.isfinite(height), height, 0.0)
    size = computed_once(total(filled, 1))
    return filled, jnp.where(jnp.isfinite(height) & (size > 0)[:, None], 1.0, 0.0)


def _estimate(peaks: Peaks, shared: Any, solver: Solver) -> LeastSquaresFit:
    """Solves each cluster, and estimates the error of its heavy fraction.

    Enough spectra tell the error by how they disagree (a sandwich estimator), whatever the noise law. With
    fewer, it comes from the size of the residuals, which also shows a misfit that all spectra share.
    """
    solved = solver.solve(peaks, shared, solver.sites)
    count = divide(total(solved.weight) ** 2, total(solved.weight**2))
    error = computed_once(total(solved.influence * _residual(peaks.height, solved), 1))
    between, enough = total(error**2) * divide(count, count - 1), count >= _ENOUGH_SPECTRA

    def with_few() -> tuple[Array, Array]:
        within = grand_total(solved.influence**2 * _variance(peaks.height, solved))
        dof = jnp.where(solved.dof > 0, solved.dof, NORMAL_DOF)
        return jnp.where(enough, between, within), jnp.where(enough, count - 1, dof)

    variance, dof = jax.lax.cond(enough.all(), lambda: (between, count - 1), with_few)
    used = jnp.where(solved.weight[:, None] > 0, peaks.height, jnp.nan)
    return LeastSquaresFit(
        solved.abundances,
        fraction_sd=jnp.sqrt(variance),
        dof=dof,
        effective_spectra=count,
        quality=judge_fit(used, solved.fitted),
        covariance=_covariance(peaks.height, solved, variance),
        converged=solved.converged,
        per_spectrum=solved.per_spectrum,
    )


def _covariance(height: Heights, solved: Solved, fraction_variance: Array) -> Covariance | None:
    """The errors of light and heavy. Only the noise law can tell that of their sum, since each spectrum has
    a scale of its own."""
    if solved.sum_influence is None:
        return None
    noise = computed_once(_variance(height, solved))
    of_sum, of_fraction = solved.sum_influence, solved.influence
    rescale = jnp.sqrt(divide(fraction_variance, grand_total(of_fraction**2 * noise)))
    covariance = rescale * grand_total(of_sum * of_fraction * noise)
    return sample_covariance(solved.abundances, grand_total(of_sum**2 * noise), fraction_variance, covariance)


def _abundances(peaks: Peaks, shared: Any, solver: Solver) -> Abundances:
    return solver.solve(peaks, shared, solver.sites).abundances


def _noise_law(peaks: Peaks, shared: Any, solver: Solver) -> NoiseLaw:
    solved = solver.solve(peaks, shared, solver.sites)
    return NoiseLaw(solved.fitted, jnp.sqrt(_variance(peaks.height, solved)))


def _residual(height: Heights, solved: Solved) -> Heights:
    return jnp.where(jnp.isfinite(height) & (solved.weight[:, None] > 0), height - solved.fitted, 0.0)


def _variance(height: Heights, solved: Solved) -> Heights:
    """The variance of each height, which grows with the fitted height above a floor."""
    shape = jnp.abs(solved.fitted) + _NOISE_FLOOR * grand_total(jnp.abs(solved.fitted)) / solved.dof.clip(1)
    level = divide(grand_total(divide(_residual(height, solved) ** 2, shape)), solved.dof)
    return jnp.where(solved.dof > 0, level * shape, (ASSUMED_NOISE * solved.fitted) ** 2)
