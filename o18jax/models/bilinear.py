"""The whole elution profile (Eckel-Passow 2010): Y[i, j] = alpha[i] (W b)[j], b >= 0, sum(b) = 1.

Alternating least squares needs only W'W and W'y of each spectrum. Spectra of several charge states or
fractions in one cluster make it the multilinear fit.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.chemistry.label import Water
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.batching import Arrays, Kernel, run_again, run_batched
from o18jax.engine.linalg import Matrix, Vector, divide, dot, grand_total, multiply, solve_unrolled, total
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Fit, as_problems
from o18jax.models.forms import Heights, design, fraction_gradient, normal_equations, sample_columns
from o18jax.models.intervals import interval
from o18jax.models.least_squares import Solved, kernel_of, measured_heights, refit_with

_REPLICATE_TOLERANCE = 1e-4  # far below the noise of a bootstrap
_FIRST_STEPS, _MOST_STEPS = 10, 2000
_UPPER = [(p, q) for p in range(3) for q in range(p, 3)]


class Shared(NamedTuple):
    water: Water
    steps: Any
    tolerance: Any = 1e-10


def fit(clusters: Clusters, settings: FitSettings) -> Fit:
    problems, kernel = as_problems(clusters, settings), kernel_of(solve)
    first = Shared(settings.water, _FIRST_STEPS)
    columns = run_batched(kernel, problems, first, device=settings.device)
    run_again(
        kernel, problems, first._replace(steps=_MOST_STEPS), columns, ~columns["converged"], settings.device
    )
    refit = refit_with(solve, first._replace(tolerance=_REPLICATE_TOLERANCE))
    shortcut = Kernel(_summarise, cost=16, row_outputs=("height",)), Kernel(_refit, cost=16)
    return Fit(columns | interval(columns, refit._replace(shortcut=shortcut), problems, settings))


def solve(arrays: Arrays, shared: Shared) -> Solved:
    forms, measured, gram, moment = _equations(arrays, shared.water)
    b, converged = alternate(gram, moment, shared)
    alpha, bent = _scales(gram, moment, b), multiply(gram, b)

    # The information on b once every alpha is eliminated. It has none along b itself, where the heavy
    # fraction does not change either, so any curvature may be put there.
    inverse, size = divide(1.0, dot(b, bent)), total(alpha**2)
    information = [
        [total(alpha**2 * (gram[p][q] - bent[p] * bent[q] * inverse)) + size * b[p] * b[q] for q in range(3)]
        for p in range(3)
    ]
    pull = solve_unrolled(*jax.lax.optimization_barrier((information, fraction_gradient(b))))
    parts = alpha, dot(b, forms), dot(pull, forms), dot(pull, bent) * inverse
    alpha, shape, pulled, along = jax.lax.optimization_barrier(parts)
    return Solved(
        sample_columns(b, total(alpha), shared.water) | {"converged": converged},
        fitted=alpha[:, None] * shape,
        influence=measured * alpha[:, None] * (pulled - along[:, None] * shape),
        weight=alpha**2,
        dof=grand_total(measured) - total((alpha > 0) * 1) - 2,
    )


def alternate(gram: Matrix, moment: Vector, shared: Shared) -> tuple[list[Array], Array]:
    def update(alpha: Array, start: Vector | None) -> list[Array]:
        upper = {(p, q): total(alpha**2 * gram[p][q]) for p, q in _UPPER}
        upper, right = jax.lax.optimization_barrier((upper, [total(alpha * c) for c in moment]))
        b = nnls([[upper[min(p, q), max(p, q)] for q in range(3)] for p in range(3)], right, start).x
        return [divide(amount, total(b)) for amount in b]

    def advance(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        b, converged, count = state
        new = update(jax.lax.optimization_barrier(_scales(gram, moment, b)), b)
        change = total([jnp.abs(fresh - old) for fresh, old in zip(new, b, strict=True)])
        kept = [jnp.where(converged, old, fresh) for fresh, old in zip(new, b, strict=True)]
        return kept, converged | ~(change > shared.tolerance), count + 1

    projected = [total(c) for c in moment]
    start = [divide(value, total(projected)) for value in projected]
    first = (start, jnp.zeros(start[0].shape, bool), jnp.array(0))
    b, converged, _ = jax.lax.while_loop(lambda s: ~s[1].all() & (s[2] < shared.steps), advance, first)
    return b, converged


def _equations(arrays: Arrays, water: Water) -> tuple[list[Array], Heights, Matrix, list[Array]]:
    """The forms, the heights' weights, and each spectrum's W'W and W'y."""
    forms = design(arrays["pattern"], water)
    height, measured = measured_heights(arrays["height"])
    measured = jax.lax.optimization_barrier(measured * _unbroken(height, measured)[:, None])
    count = total(measured, 1)

    def one_for_all() -> Matrix:
        whole = normal_equations(forms, height[:1], jnp.ones_like(height[:1]))[0]
        return [[entry * measured[:, 0] for entry in row] for row in whole]

    # Where no spectrum lacks a peak, as is usual, they all have the same W'W.
    complete = total(count * (height.shape[1] - count)).max() == 0
    gram = jax.lax.cond(complete, one_for_all, lambda: normal_equations(forms, height, measured)[0])
    moment = jax.lax.optimization_barrier([total(measured * height * form, 1) for form in forms])
    return forms, measured, gram, moment


def _summarise(arrays: Arrays, shared: Shared, _: None) -> Arrays:
    """For the bootstrap: each spectrum's equations in the place of its heights. Padding stays NaN."""
    gram, moment = _equations(arrays, shared.water)[2:]
    rows = jnp.stack([*moment, *(gram[p][q] for p, q in _UPPER)], axis=1)
    return {"height": jnp.where(jnp.isfinite(arrays["height"]).any(axis=1)[:, None], rows, jnp.nan)}


def _refit(arrays: Arrays, shared: Shared, _: None) -> Arrays:
    rows = list(jnp.where(jnp.isnan(arrays["height"]), 0.0, arrays["height"]).swapaxes(0, 1))
    rows = jax.lax.optimization_barrier(rows)
    gram = [[rows[3 + _UPPER.index((min(p, q), max(p, q)))] for q in range(3)] for p in range(3)]
    return sample_columns(alternate(gram, rows[:3], shared)[0], 1.0, shared.water)


def _scales(gram: Matrix, moment: Vector, b: Vector) -> Array:
    return divide(dot(moment, b), dot(b, multiply(gram, b)))


def _unbroken(height: Heights, measured: Heights) -> Array:
    """Spectra with at most one gap between their first and last seen peak; all, if there is none such."""
    stretches = inside = jnp.zeros_like(height[:, 0])
    for peak in range(height.shape[1]):
        seen = jnp.where(height[:, peak] > 0, 1.0, 0.0)
        stretches, inside = stretches + seen * (1 - inside), jnp.where(measured[:, peak] > 0, seen, inside)
    whole = jax.lax.optimization_barrier(jnp.where((stretches > 0) & (stretches <= 2), 1.0, 0.0))
    kept: Array = jax.lax.optimization_barrier(jnp.where(total(whole) > 0, whole, 1.0))
    return kept
