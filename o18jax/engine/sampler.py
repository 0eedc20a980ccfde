"""Hamiltonian Monte Carlo for one problem, in coordinates whitened at its mode. The caller batches it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jaxtyping import Array, Float

from o18jax.engine.linalg import inverse_root

Position = Float[Array, " parameter"]
LogDensity = Callable[[Position], Array]

CHAINS = 4
DRAWS = 500
_NEWTON_STEPS = 25
_WARM_UP = 50  # transitions in each of three rounds
_ACCEPTANCE = 0.85


class Effort(NamedTuple):
    """These are traced, so a longer run needs no new compilation."""

    leapfrog_steps: Any = 7
    thinning: Any = 1


class Sample(NamedTuple):
    draws: Float[Array, "chain draw quantity"]
    positions: Float[Array, "chain draw parameter"]
    rhat: Array  # the largest
    ess: Array  # the smallest
    divergences: Array


def whiten(log_density: LogDensity, start: Position) -> tuple[Position, Float[Array, "parameter parameter"]]:
    """The mode, by damped Newton steps, and a square root of the inverse Hessian there."""
    identity, reaches = jnp.eye(len(start)), jnp.array([1, 0.3, 0.05, 0])

    def climb(_: Array, state: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        x, damping, _ = state
        gradient, curve = jax.linearize(jax.grad(log_density), x)
        hessian = jnp.nan_to_num(-jax.vmap(curve)(identity))
        scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(jnp.diag(hessian)), 0.1))
        root = scale[:, None] * inverse_root(hessian * scale * scale[:, None] + damping * identity)
        trials = x + reaches[:, None] * (root @ (gradient @ root))
        values = jnp.nan_to_num(jax.vmap(log_density)(trials), nan=-jnp.inf)
        best = jnp.argmax(values.at[0].add(1e-6))  # at the mode, rounding must not raise the damping
        return trials[best], jnp.clip(damping * jnp.array([0.2, 1, 3, 10])[best], 1e-6, 100), root

    mode, _, root = jax.lax.fori_loop(0, _NEWTON_STEPS, climb, (start, 0.1, identity))
    return mode, root


def sample(
    log_density: LogDensity,
    report: Callable[[Position], Array],
    start: Position,
    watched: int,
    key: Array,
    effort: Effort,
) -> Sample:
    """Draws of `report(x)`. Warm-up tunes the step and rescales the whitened axes, pooling the chains.

    Convergence is judged on those draws and on the first `watched` coordinates.
    """
    mode, root = whiten(log_density, start)
    kernel = blackjax.hmc.build_kernel()
    begin_tuning, tune, _ = dual_averaging_adaptation(_ACCEPTANCE)

    def whitened(z: Position) -> Array:
        return jnp.nan_to_num(log_density(mode + root @ z), nan=-jnp.inf)

    def move(key: Array, state: Any, step: Array, variance: Position) -> tuple[Any, Any]:
        jitter, key = jax.random.split(key)  # a fixed path length can return to where it began
        step = step * jax.random.uniform(jitter, minval=0.5, maxval=1.3)
        return kernel(key, state, whitened, step, variance, effort.leapfrog_steps)  # type: ignore[no-any-return]

    def advance(carry: Any, index: Array) -> tuple[Any, Any]:
        states, tuning, variance, moments = carry
        warming = index < 3 * _WARM_UP
        step = jnp.exp(jnp.where(warming, tuning.log_step_size, tuning.log_step_size_avg))

        def transition(repeat: Array, last: Any) -> Any:
            keys = jax.random.split(jax.random.fold_in(key, index * effort.thinning + repeat + 1), CHAINS)
            states, info = jax.vmap(move, in_axes=(0, 0, None, None))(keys, last[0], step, variance)
            return states, last[1] + info.acceptance_rate.mean(), last[2] + info.is_divergent.sum()

        states, accepted, diverged = jax.lax.fori_loop(0, effort.thinning, transition, (states, 0.0, 0))
        tuning = _select(warming, tune(tuning, accepted / effort.thinning), tuning)
        moments += jnp.stack([states.position, states.position**2]).mean(axis=1) / _WARM_UP
        rescale = (index == _WARM_UP - 1) | (index == 2 * _WARM_UP - 1)
        seen_variance = 0.9 * (moments[1] - moments[0] ** 2) + 0.1
        fresh = begin_tuning(jnp.exp(tuning.log_step_size_avg)), seen_variance, 0.0
        return (states, *_select(rescale, fresh, (tuning, variance, moments))), (states.position, diverged)

    scattered = 0.5 * jax.random.normal(jax.random.fold_in(key, 0), (CHAINS, len(start)))
    scattered *= (jax.vmap(whitened)(scattered) > whitened(0 * start) - 2 * len(start))[:, None]
    states = jax.vmap(lambda z: blackjax.hmc.init(z, whitened))(scattered)
    carry = (states, begin_tuning(0.2), jnp.ones_like(start), jnp.zeros((2, len(start))))
    history: tuple[Array, Array] = jax.lax.scan(advance, carry, jnp.arange(3 * _WARM_UP + DRAWS))[1]
    positions, diverged = history
    draws = jax.vmap(jax.vmap(lambda z: report(mode + root @ z)), out_axes=1)(positions[-DRAWS:])
    points = jnp.moveaxis(mode + positions[-DRAWS:] @ root.T, 1, 0)
    # Split chains also reveal a drift. A quantity that the model holds fixed has nothing to judge.
    halves = jnp.concatenate([draws, points[..., :watched]], axis=-1).reshape(2 * CHAINS, DRAWS // 2, -1)
    varies = (jnp.ptp(halves, axis=(0, 1)) > 0).at[-1].set(True)
    rhat = jnp.where(varies, blackjax.diagnostics.potential_scale_reduction(halves), 1.0).max()
    ess = jnp.where(varies, blackjax.diagnostics.effective_sample_size(halves), jnp.inf).min()
    return Sample(draws, points, rhat, ess, diverged[-DRAWS:].sum())


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
