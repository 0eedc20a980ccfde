"""Minimises a batch of smooth objectives within bounds: Fisher scoring, and L-BFGS where that stalls."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from o18jax.engine.linalg import divide, total, where_each

Point = Float[Array, "_ batch"]  # the parameters are on the first axis
Objective = Callable[[Point], Float[Array, " batch"]]
# Solves (information + damping * its diagonal) step = gradient, for the parameters that are free.
NewtonStep = Callable[[Point, Point, Array, Bool[Array, "parameter batch"]], Point]

_TOLERANCE = 1e-9  # of the Newton decrement: the optimum is then within 1e-4 standard errors
_SMALL_DAMPING = 1e-3
_PATIENCE, _LEAST_GAIN = 25, 1e-7  # at a kink of the objective, a search goes on and gets nowhere
_LBFGS_STEPS = 300


class Bounds(NamedTuple):
    """The bounds of each parameter. A parameter whose two bounds are equal is held there."""

    lower: Point
    upper: Point

    def free(self, x: Point, gradient: Point) -> Array:
        """Whether each parameter can move downhill without leaving its bounds."""
        blocked = ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0))
        return (self.lower < self.upper) & ~blocked


class Search(NamedTuple):
    """The state of Fisher scoring."""

    x: Point
    value: Array
    gradient: Point
    damping: Array
    reach: Array  # the share of the Newton step to take
    converged: Array
    idle: Array  # steps since the last one that gained anything

    @property
    def ended(self) -> Array:
        return self.converged | (self.idle > _PATIENCE)


def value_and_gradient(objective: Objective, x: Point) -> tuple[Array, Point]:
    value, pull_back = jax.vjp(objective, x)
    return value, pull_back(jnp.ones_like(value))[0]


def fisher_scoring(
    objective: Objective, newton: NewtonStep, start: Point, bounds: Bounds, steps: Array
) -> Search:
    """Minimises by Levenberg-Marquardt steps on the expected information. An ended search stays as it is."""

    def advance(state: tuple[Search, Array]) -> tuple[Search, Array]:
        last, count = state
        step = newton(last.x, last.gradient, last.damping, bounds.free(last.x, last.gradient))
        decrement = total(step * last.gradient)
        settled = (decrement < _TOLERANCE) & (last.damping < _SMALL_DAMPING) & (count > 0)
        trial = jnp.clip(last.x - jnp.where(count > 0, last.reach * step, 0.0), *bounds)
        value, gradient = value_and_gradient(objective, trial)
        better = (value <= last.value + 1e-11) & jnp.isfinite(total(gradient)) & ~settled
        # With few data the true curvature can be twice the expected, and full steps would never settle.
        slope = total((last.x - trial) * last.gradient)
        bend = total((last.x - trial) * (last.gradient - gradient))
        new = Search(
            jnp.where(better, trial, last.x),
            jnp.where(better, value, last.value),
            jnp.where(better, gradient, last.gradient),
            jnp.where(
                better | (decrement < _TOLERANCE), last.damping / 8, jnp.maximum(last.damping * 6, 1e-6)
            ),
            jnp.where(better, jnp.clip(last.reach * divide(slope, bend, 1.0), 0.3, 1.0), last.reach / 2),
            settled,
            jnp.where(better & (value < last.value - _LEAST_GAIN), 0, last.idle + 1),
        )
        return where_each(last.ended, last, new), count + 1

    def unfinished(state: tuple[Search, Array]) -> Array:
        search, count = state
        return (count == 0) | ((count <= steps) & jnp.any(~search.ended & jnp.isfinite(search.value)))

    # The first round only evaluates the start, so that the objective is compiled once.
    ones = jnp.ones(start.shape[1:])
    first = Search(
        jnp.clip(start, *bounds), jnp.inf * ones, jnp.zeros_like(start), 1e-4 * ones, ones, ones < 0, 0 * ones
    )
    search: Search = jax.lax.while_loop(unfinished, advance, (first, jnp.array(0)))[0]
    return search


def lbfgs(
    objective: Callable[[Point, Any], Array], start: Point, bounds: Bounds, scale: Point, data: Any
) -> Point:
    """Minimises `objective(x, data)` by L-BFGS for each problem on its own, in units of `scale`."""
    import optax  # not at the top: it is slow to import, and needed only while this rare stage is traced

    def minimise(start: Array, bounds: tuple[Array, Array], scale: Array, data: Any) -> Array:
        def penalised(z: Array) -> Array:
            x = start + scale * z
            inside = jnp.clip(x, *bounds)
            value = objective(inside[:, None], jax.tree.map(lambda a: a[..., None], data))[0]
            return jnp.where(jnp.isfinite(value), value, jnp.inf) + jnp.sum(divide(x - inside, scale) ** 2)

        solver, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(penalised)

        def advance(state: tuple[Array, Any, Array, Array]) -> tuple[Array, Any, Array, Array]:
            z, memory, _, count = state
            value, gradient = evaluate(z, state=memory)
            update, memory = solver.update(
                gradient, memory, z, value=value, grad=gradient, value_fn=penalised
            )
            gain = value - optax.tree.get(memory, "value")
            return jnp.where(gain > 0, z + update, z), memory, gain, count + 1

        zero = jnp.zeros_like(start)
        first = (zero, solver.init(zero), jnp.array(jnp.inf), jnp.array(0))
        z = jax.lax.while_loop(lambda s: (s[2] > _TOLERANCE) & (s[3] < _LBFGS_STEPS), advance, first)[0]
        return jnp.clip(start + scale * z, *bounds)

    found: Point = jax.vmap(minimise, in_axes=-1, out_axes=-1)(start, bounds, scale, data)
    return found
