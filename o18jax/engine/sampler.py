"""Hamiltonian Monte Carlo for a batch of densities that are near a unit normal.

The chains lie side by side on the batch axis, so that every operation runs along it in vectors. blackjax's
kernel handles one chain, and `vmap` would put the batch first. Its tuning and diagnostics are used.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.engine.elementary import scramble, standard_normal, uniform
from o18jax.engine.fusion import Tree, computed_once
from o18jax.engine.linalg import total, where_each
from o18jax.engine.optimise import Objective, Point, value_and_gradient

CHAINS = 4
DRAWS = 500
_ROUND = 50  # transitions in each of the warm-up's three rounds
_WARM_UP = 3 * _ROUND
_ACCEPTANCE = 0.85
_DIVERGENT = 1000.0  # an error in the energy, as in Stan


class Effort(NamedTuple):
    """How much work goes into each draw. Both numbers are traced, so more effort needs no new compilation."""

    leapfrog_steps: Any = 6
    thinning: Any = 1


class State(NamedTuple):
    position: Point
    log_density: Array
    gradient: Point


def for_each_chain(tree: Tree) -> Tree:
    """Repeats each array of a tree along the batch axis, once for each chain."""
    repeated: Tree = jax.tree.map(lambda array: jnp.tile(array, CHAINS), tree)
    return repeated


def by_chain(array: Float[Array, "*leading chains_and_batch"]) -> Float[Array, "*leading chain batch"]:
    return array.reshape(*array.shape[:-1], CHAINS, -1)


def sample(
    log_density: Objective, size: int, keys: Array, effort: Effort
) -> tuple[Float[Array, "draw parameter chains_and_batch"], Array]:
    """The draws, and each problem's count of divergences. `log_density` takes a batch `for_each_chain`.

    Warm-up tunes each problem's step and rescales its axes, pooling its chains.
    """
    adaptation = _blackjax().adaptation.step_size.dual_averaging_adaptation(_ACCEPTANCE)
    begin_tuning, tune = (jax.vmap(part) for part in adaptation[:2])
    chain_keys = scramble(keys + jnp.arange(CHAINS, dtype=jnp.uint64)[:, None]).ravel()

    def advance(carry: Any, index: Array) -> tuple[Any, Any]:
        state, tuning, scale, moments = carry
        warming = index < _WARM_UP
        step = jnp.exp(jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg))
        steps = for_each_chain(step * scale)

        def repeat(count: Array, last: Any) -> Any:
            key = scramble(chain_keys + (index * effort.thinning + count + 1).astype(jnp.uint64))
            state, error = _transition(log_density, last[0], steps, effort.leapfrog_steps, key)
            return state, last[1] + jnp.exp(-jnp.maximum(error, 0.0)), last[2] + (error > _DIVERGENT)

        none = jnp.zeros(len(chain_keys))
        state, accepted, diverged = jax.lax.fori_loop(0, effort.thinning, repeat, (state, none, none))
        tuning = where_each(warming, tune(tuning, by_chain(accepted).mean(axis=0) / effort.thinning), tuning)
        moments += by_chain(jnp.stack([state.position, state.position**2])).mean(axis=2) / _ROUND
        rescale = (index == _ROUND - 1) | (index == 2 * _ROUND - 1)
        seen_scale = jnp.sqrt(0.9 * (moments[1] - moments[0] ** 2) + 0.1)
        fresh = begin_tuning(jnp.exp(tuning.log_step_size_avg)), seen_scale, 0.0
        return (state, *where_each(rescale, fresh, (tuning, scale, moments))), (state.position, diverged)

    ones = jnp.ones((size, len(keys)))
    start = _scattered(log_density, size, scramble(chain_keys))
    carry = start, begin_tuning(0.2 * ones[0]), ones, jnp.zeros((2, *ones.shape))
    history: tuple[Array, Array] = jax.lax.scan(advance, carry, jnp.arange(_WARM_UP + DRAWS))[1]
    positions, diverged = (array[_WARM_UP:] for array in history)
    return positions, by_chain(diverged).sum(axis=(0, 1)).astype(int)


def convergence(draws: Float[Array, "draw quantity chains_and_batch"]) -> tuple[Array, Array]:
    """The largest R-hat and the smallest effective size. The last quantity must be one that varies."""
    diagnostics = _blackjax().diagnostics
    # Split chains also reveal a drift. A quantity that the model holds fixed has nothing to judge.
    halves = jnp.moveaxis(by_chain(draws), 2, 0).reshape(2 * CHAINS, DRAWS // 2, -1)
    varies = (jnp.ptp(halves, axis=(0, 1)) > 0).reshape(draws.shape[1], -1).at[-1].set(True)
    rhat = jnp.where(varies, diagnostics.potential_scale_reduction(halves).reshape(varies.shape), 1.0)
    ess = jnp.where(varies, diagnostics.effective_sample_size(halves).reshape(varies.shape), jnp.inf)
    return rhat.max(axis=0), ess.min(axis=0)


def _blackjax() -> Any:
    """The blackjax package. It is slow to import, and a job whose kernels are cached never needs it."""
    import blackjax

    return blackjax


def _scattered(log_density: Objective, size: int, key: Array) -> State:
    """A random start for each chain, or the origin if the density has all but vanished at that start."""
    away = 0.5 * standard_normal(key + jnp.arange(size, dtype=jnp.uint64)[:, None])
    both = jax.lax.map(lambda z: State(z, *value_and_gradient(log_density, z)), jnp.stack([0 * away, away]))
    central, scattered = (State(*(field[place] for field in both)) for place in (0, 1))
    return where_each(scattered.log_density > central.log_density - 2 * size, scattered, central)


def _transition(
    log_density: Objective, state: State, steps: Point, length: Array, key: Array
) -> tuple[State, Array]:
    """The state after one leapfrog path and its Metropolis decision, and the path's error in the energy."""
    counters = key + jnp.arange(len(steps) + 2, dtype=jnp.uint64)[:, None]
    jitter, threshold = uniform(counters[:2])
    # A path of fixed length can return to where it began.
    steps, momentum = computed_once((steps * (0.5 + 0.8 * jitter), standard_normal(counters[2:])))

    def leapfrog(_: Array, last: tuple[State, Point]) -> tuple[State, Point]:
        state, momentum = last
        momentum = momentum + steps / 2 * state.gradient
        position = state.position + steps * momentum
        state = State(position, *value_and_gradient(log_density, position))
        return state, momentum + steps / 2 * state.gradient

    end, last_momentum = jax.lax.fori_loop(0, length, leapfrog, (state, momentum))
    error = state.log_density - end.log_density + total(last_momentum**2 - momentum**2) / 2
    error = jnp.where(jnp.isfinite(error), error, jnp.inf)
    return where_each(threshold < jnp.exp(-error), end, state), error
