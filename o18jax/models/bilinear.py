"""The whole elution profile (Eckel-Passow 2010): Y[i, j] = alpha[i] (W b)[j], b >= 0, sum(b) = 1.

Alternating least squares needs only W'W and W'y of each spectrum. Spectra of several charge states or
fractions in one cluster make it the multilinear fit that the paper proposes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.chemistry.sites import Sites, Water
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.engine.batching import Arrays, Kernel, run_again, run_batched
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import Matrix, Vector, divide, dot, grand_total, multiply, solve_unrolled, total
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Fit, as_problems
from o18jax.models.intervals import interval
from o18jax.models.least_squares import COVARIANCE_COLUMNS, Solved, Solver, measured_heights
from o18jax.models.states import (
    Heights,
    design,
    fraction_gradient,
    normal_equations,
    sample_columns,
    symmetric,
    upper_triangle,
)

_REPLICATE_TOLERANCE = 1e-4  # far below the noise of a bootstrap
_FIRST_STEPS, _MOST_STEPS = 10, 2000


class Shared(NamedTuple):
    water: Water
    steps: Any
    tolerance: Any = 1e-10


def fit(clusters: Clusters, sites: Sites, settings: FitSettings) -> Fit:
    problems, solver = as_problems(clusters, sites, settings), Solver(solve, sites)
    first, kernel = Shared(settings.water, _FIRST_STEPS), solver.kernel()
    columns = run_batched(kernel, problems, first, device=settings.device)
    run_again(
        kernel, problems, first._replace(steps=_MOST_STEPS), columns, ~columns["converged"], settings.device
    )
    refit = solver.refit(first._replace(tolerance=_REPLICATE_TOLERANCE))
    shortcut = Kernel(_summarise, sites, cost=16, row_outputs=("height",)), Kernel(_refit, sites, cost=16)
    columns |= interval(columns, refit._replace(shortcut=shortcut), problems, settings)
    return Fit(columns, sites, COVARIANCE_COLUMNS)


def solve(arrays: Arrays, shared: Shared, sites: Sites) -> Solved:
    states, measured, gram, moment = _equations(arrays, shared.water, sites)
    b, converged = alternate(gram, moment, shared)
    alpha, bent = _scales(gram, moment, b), multiply(gram, b)

    # The information on b once every alpha is eliminated. It has none along b itself, where neither the
    # heavy fraction nor light + heavy changes, so any curvature may be put there.
    inverse, size = divide(1.0, dot(b, bent)), total(alpha**2)
    upper = [
        total(alpha**2 * (gram[p][q] - bent[p] * bent[q] * inverse)) + size * b[p] * b[q]
        for p, q in upper_triangle(len(b))
    ]
    information, alpha, shape = computed_once((symmetric(upper, len(b)), alpha, dot(b, states)))

    def influence(gradient: list[Array]) -> Heights:
        """Of each height, through b, on a function with this gradient."""
        direction = solve_unrolled(information, computed_once(gradient))
        change, along = computed_once((dot(direction, states), dot(direction, bent) * inverse))
        return measured * alpha[:, None] * (change - along[:, None] * shape)

    through_alpha = measured * inverse[:, None] * shape
    return Solved(
        sample_columns(b, total(alpha), shared.water, sites) | {"converged": converged},
        fitted=alpha[:, None] * shape,
        influence=influence(fraction_gradient(b, sites)),
        weight=alpha**2,
        dof=grand_total(measured) - total((alpha > 0) * 1) - (len(b) - 1),
        sum_influence=through_alpha + influence([total(alpha * (1 - value * inverse)) for value in bent]),
    )


def alternate(gram: Matrix, moment: Vector, shared: Shared) -> tuple[list[Array], Array]:
    def update(alpha: Array, start: Vector | None) -> list[Array]:
        upper = [total(alpha**2 * gram[p][q]) for p, q in upper_triangle(len(moment))]
        upper, right = computed_once((upper, [total(alpha * c) for c in moment]))
        b = nnls(symmetric(upper, len(moment)), right, start).x
        return [divide(amount, total(b)) for amount in b]

    def advance(state: tuple[list[Array], Array, Array]) -> tuple[list[Array], Array, Array]:
        b, converged, count = state
        new = update(computed_once(_scales(gram, moment, b)), b)
        change = total([jnp.abs(fresh - old) for fresh, old in zip(new, b, strict=True)])
        kept = [jnp.where(converged, old, fresh) for fresh, old in zip(new, b, strict=True)]
        return kept, converged | ~(change > shared.tolerance), count + 1

    projected = [total(c) for c in moment]
    start = [divide(value, total(projected)) for value in projected]
    first = (start, jnp.zeros(start[0].shape, bool), jnp.array(0))
    b, converged, _ = jax.lax.while_loop(lambda s: ~s[1].all() & (s[2] < shared.steps), advance, first)
    return b, converged


def _equations(
    arrays: Arrays, water: Water, sites: Sites
) -> tuple[list[Array], Heights, Matrix, list[Array]]:
    """The columns of W, the heights' weights, and each spectrum's W'W and W'y."""
    states = design(arrays["pattern"], water, sites)
    height, measured = measured_heights(arrays["height"])
    measured = computed_once(measured * _unbroken(height, measured)[:, None])
    count = total(measured, 1)

    def one_for_all() -> Matrix:
        whole = normal_equations(states, height[:1], jnp.ones_like(height[:1]))[0]
        return [[entry * measured[:, 0] for entry in row] for row in whole]

    # Where no spectrum lacks a peak, as is usual, they all have the same W'W.
    complete = total(count * (height.shape[1] - count)).max() == 0
    gram = jax.lax.cond(complete, one_for_all, lambda: normal_equations(states, height, measured)[0])
    moment = computed_once([total(measured * height * state, 1) for state in states])
    return states, measured, gram, moment


def _summarise(arrays: Arrays, shared: Shared, sites: Sites) -> Arrays:
    """For the bootstrap: each spectrum's equations in the place of its heights. Padding stays NaN."""
    gram, moment = _equations(arrays, shared.water, sites)[2:]
    rows = jnp.stack([*moment, *(gram[p][q] for p, q in upper_triangle(len(moment)))], axis=1)
    return {"height": jnp.where(jnp.isfinite(arrays["height"]).any(axis=1)[:, None], rows, jnp.nan)}


def _refit(arrays: Arrays, shared: Shared, sites: Sites) -> Arrays:
    rows = computed_once(list(jnp.where(jnp.isnan(arrays["height"]), 0.0, arrays["height"]).swapaxes(0, 1)))
    size = len(sites.states)
    b, _ = alternate(symmetric(rows[size:], size), rows[:size], shared)
    return sample_columns(b, 1.0, shared.water, sites)


def _scales(gram: Matrix, moment: Vector, b: Vector) -> Array:
    return divide(dot(moment, b), dot(b, multiply(gram, b)))


def _unbroken(height: Heights, measured: Heights) -> Array:
    """Spectra with at most one gap between their first and last seen peak; all, if there is none such."""
    stretches = inside = jnp.zeros_like(height[:, 0])
    for peak in range(height.shape[1]):
        seen = jnp.where(height[:, peak] > 0, 1.0, 0.0)
        stretches, inside = stretches + seen * (1 - inside), jnp.where(measured[:, peak] > 0, seen, inside)
    whole = computed_once(jnp.where((stretches > 0) & (stretches <= 2), 1.0, 0.0))
    kept: Array = computed_once(jnp.where(total(whole) > 0, whole, 1.0))
    return kept
