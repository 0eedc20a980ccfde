"""What `yao`, `nnls` and `bilinear` share: the uncertainty of a fit to many spectra, and its running."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.likelihood import NORMAL_DOF
from o18jax.engine.batching import Arrays, Kernel
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.models.intervals import Refit
from o18jax.models.quality import ASSUMED_NOISE, judge_fit
from o18jax.models.states import Heights

Rows = Float[Array, "row batch"]
_ENOUGH_SPECTRA = 4
_NOISE_FLOOR = 0.02  # of a typical height
COVARIANCE_COLUMNS = ("light_se", "heavy_se", "light_heavy_covariance")


class Solved(NamedTuple):
    """A fit, with its heavy fraction written as a linear function of the heights."""

    columns: Arrays
    fitted: Heights
    influence: Heights  # of each height on the heavy fraction
    weight: Rows  # of each spectrum in the fit
    dof: Array  # heights less parameters
    sum_influence: Heights | None = None  # of each height on light + heavy


class Solver(NamedTuple):
    solve: Callable[[Arrays, Any, Sites], Solved]
    sites: Sites

    def kernel(self, row_outputs: tuple[str, ...] = ()) -> Kernel:
        return Kernel(_estimate, self, cost=16, row_outputs=row_outputs)

    def refit(self, shared: Any) -> Refit:
        return Refit(self.kernel(), Kernel(_noise_law, self, row_outputs=("fitted", "noise")), shared)


def covariance_columns(
    light: Array, heavy: Array, sum_variance: Array, fraction_variance: Array, covariance: Array
) -> Arrays:
    """By the delta method, from light = T (1 - f) and heavy = T f, for their sum T and heavy fraction f."""
    whole = light + heavy
    f, cross, spread = divide(heavy, whole), whole * covariance, whole**2 * fraction_variance
    values = (
        jnp.sqrt(((1 - f) ** 2 * sum_variance - 2 * (1 - f) * cross + spread).clip(0)),
        jnp.sqrt((f**2 * sum_variance + 2 * f * cross + spread).clip(0)),
        f * (1 - f) * sum_variance + (1 - 2 * f) * cross - spread,
    )
    return dict(zip(COVARIANCE_COLUMNS, values, strict=True))


def measured_heights(height: Heights) -> tuple[Heights, Heights]:
    """Heights with zeros for those not measured, and weights that leave out those and empty spectra."""
    filled = jnp.where(jnp.isfinite(height), height, 0.0)
    size = computed_once(total(filled, 1))
    return filled, jnp.where(jnp.isfinite(height) & (size > 0)[:, None], 1.0, 0.0)


def _estimate(arrays: Arrays, shared: Water, solver: Solver) -> Arrays:
    """Enough spectra tell the error by how they disagree (a sandwich), whatever the noise law. The
    residuals' own level, which also sees a misfit that all spectra share, serves for fewer."""
    solved = solver.solve(arrays, shared, solver.sites)
    count = divide(total(solved.weight) ** 2, total(solved.weight**2))
    error = computed_once(total(solved.influence * _residual(arrays["height"], solved), 1))
    between, enough = total(error**2) * divide(count, count - 1), count >= _ENOUGH_SPECTRA

    def with_few() -> tuple[Array, Array]:
        within = grand_total(solved.influence**2 * _variance(_residual(arrays["height"], solved), solved))
        dof = jnp.where(solved.dof > 0, solved.dof, NORMAL_DOF)
        return jnp.where(enough, between, within), jnp.where(enough, count - 1, dof)

    variance, dof = jax.lax.cond(enough.all(), lambda: (between, count - 1), with_few)
    spread = {"fraction_sd": jnp.sqrt(variance), "dof": dof, "effective_spectra": count}
    used = jnp.where(solved.weight[:, None] > 0, arrays["height"], jnp.nan)
    return solved.columns | spread | judge_fit(used, solved.fitted) | _covariance(arrays, solved, variance)


def _covariance(arrays: Arrays, solved: Solved, fraction_variance: Array) -> Arrays:
    """Each spectrum has a scale of its own, so only the noise law can tell the error of their sum."""
    if solved.sum_influence is None:
        return {}
    noise = computed_once(_variance(_residual(arrays["height"], solved), solved))
    of_sum, of_fraction = solved.sum_influence, solved.influence
    rescale = jnp.sqrt(divide(fraction_variance, grand_total(of_fraction**2 * noise)))
    return covariance_columns(
        solved.columns["light"],
        solved.columns["heavy"],
        grand_total(of_sum**2 * noise),
        fraction_variance,
        rescale * grand_total(of_sum * of_fraction * noise),
    )


def _noise_law(arrays: Arrays, shared: Water, solver: Solver) -> Arrays:
    solved = solver.solve(arrays, shared, solver.sites)
    variance = _variance(_residual(arrays["height"], solved), solved)
    return {"fitted": solved.fitted, "noise": jnp.sqrt(variance)}


def _residual(height: Heights, solved: Solved) -> Heights:
    return jnp.where(jnp.isfinite(height) & (solved.weight[:, None] > 0), height - solved.fitted, 0.0)


def _variance(residual: Heights, solved: Solved) -> Heights:
    """The variance of each height, which grows with it above a floor."""
    shape = jnp.abs(solved.fitted) + _NOISE_FLOOR * grand_total(jnp.abs(solved.fitted)) / solved.dof.clip(1)
    level = divide(grand_total(divide(residual**2, shape)), solved.dof)
    return jnp.where(solved.dof > 0, level * shape, (ASSUMED_NOISE * solved.fitted) ** 2)
