"""What `yao`, `nnls` and `bilinear` share: the uncertainty of a fit to many spectra, and its running."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.chemistry.label import Water
from o18jax.engine.batching import Arrays, Kernel
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.models.forms import Heights
from o18jax.models.intervals import Refit
from o18jax.models.quality import ASSUMED_NOISE, judge_fit

Rows = Float[Array, "row batch"]
_ENOUGH_SPECTRA = 4
_NOISE_FLOOR = 0.02  # of a typical height
_KNOWN = 1e6  # degrees of freedom of a noise level that is assumed


class Solved(NamedTuple):
    """A fit, with its heavy fraction written as a linear function of the heights."""

    columns: Arrays
    fitted: Heights
    influence: Heights  # of each height on the heavy fraction
    weight: Rows  # of each spectrum in the fit
    dof: Array  # heights less parameters


Solver = Callable[[Arrays, Any], Solved]


def kernel_of(solver: Solver, row_outputs: tuple[str, ...] = ()) -> Kernel:
    return Kernel(_estimate, solver, cost=16, row_outputs=row_outputs)


def refit_with(solver: Solver, shared: Any) -> Refit:
    return Refit(kernel_of(solver), Kernel(_noise_law, solver, row_outputs=("fitted", "noise")), shared)


def measured_heights(height: Heights) -> tuple[Heights, Heights]:
    """Heights with zeros for those not measured, and weights that leave out those and empty spectra."""
    filled = jnp.where(jnp.isfinite(height), height, 0.0)
    size = jax.lax.optimization_barrier(total(filled, 1))
    return filled, jnp.where(jnp.isfinite(height) & (size > 0)[:, None], 1.0, 0.0)


def _estimate(arrays: Arrays, shared: Water, solver: Solver) -> Arrays:
    """Enough spectra tell the error by how they disagree (a sandwich), whatever the noise law. The
    residuals' own level, which also sees a misfit that all spectra share, serves for fewer."""
    solved = solver(arrays, shared)
    count = divide(total(solved.weight) ** 2, total(solved.weight**2))
    pull = jax.lax.optimization_barrier(total(solved.influence * _residual(arrays["height"], solved), 1))
    between, enough = total(pull**2) * divide(count, count - 1), count >= _ENOUGH_SPECTRA

    def with_few() -> tuple[Array, Array]:
        within = grand_total(solved.influence**2 * _variance(_residual(arrays["height"], solved), solved))
        dof = jnp.where(solved.dof > 0, solved.dof, _KNOWN)
        return jnp.where(enough, between, within), jnp.where(enough, count - 1, dof)

    variance, dof = jax.lax.cond(enough.all(), lambda: (between, count - 1), with_few)
    spread = {"fraction_sd": jnp.sqrt(variance), "dof": dof, "effective_spectra": count}
    used = jnp.where(solved.weight[:, None] > 0, arrays["height"], jnp.nan)
    return solved.columns | spread | judge_fit(used, solved.fitted)


def _noise_law(arrays: Arrays, shared: Water, solver: Solver) -> Arrays:
    solved = solver(arrays, shared)
    variance = _variance(_residual(arrays["height"], solved), solved)
    return {"fitted": solved.fitted, "noise": jnp.sqrt(variance)}


def _residual(height: Heights, solved: Solved) -> Heights:
    return jnp.where(jnp.isfinite(height) & (solved.weight[:, None] > 0), height - solved.fitted, 0.0)


def _variance(residual: Heights, solved: Solved) -> Heights:
    """The variance of each height, which grows with it above a floor."""
    shape = jnp.abs(solved.fitted) + _NOISE_FLOOR * grand_total(jnp.abs(solved.fitted)) / solved.dof.clip(1)
    level = divide(grand_total(divide(residual**2, shape)), solved.dof)
    return jnp.where(solved.dof > 0, level * shape, (ASSUMED_NOISE * solved.fitted) ** 2)
