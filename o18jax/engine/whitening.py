"""Finds the modes of a batch of densities, and the axes along which each is nearest to a unit normal."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.engine.linalg import inverse_root, total
from o18jax.engine.optimise import Objective, Point, value_and_gradient

_NUDGE = 1e-6  # differences of the gradient compile in half the time of its derivative
_LONGEST_STEP = 2.0  # in any coordinate: far from the mode, the curvature promises too much
_REACHES = (1.0, 0.3, 0.05, 0.0)  # the shares of a Newton step that are tried
_DAMPING_AFTER = (0.2, 1.0, 3.0, 10.0)  # the factor on the damping, for each share that may be best


class Whitening(NamedTuple):
    """The normal approximation of each density, as far as the search for its mode has come."""

    mode: Point
    root: Float[Array, "parameter axis batch"]  # times its transpose, the inverse of the curvature
    damping: Array

    @classmethod
    def at(cls, start: Point) -> "Whitening":
        return cls(start, jnp.zeros((len(start), *start.shape)), jnp.full(start.shape[1:], 0.1))

    def point(self, z: Point) -> Point:
        """The point that has the whitened coordinates `z`."""
        return self.mode + total(self.root * z, 1)

    def improved(self, log_density: Objective) -> "Whitening":
        """The approximation after one more damped Newton step."""
        identity = jnp.eye(len(self.mode))[..., None]
        nudged = self.mode + _NUDGE * jnp.pad(identity, ((1, 0), (0, 0), (0, 0)))
        gradients = jax.lax.map(lambda x: value_and_gradient(log_density, x)[1], nudged)
        curvature = jnp.nan_to_num(gradients[0] - gradients[1:]) / _NUDGE
        curvature = (curvature + curvature.swapaxes(0, 1)) / 2
        scale = jax.lax.rsqrt(jnp.maximum(jnp.abs(total(curvature * identity)), 0.1))
        scaled = curvature * scale * scale[:, None] + self.damping * identity
        root = scale[:, None] * jax.vmap(inverse_root, in_axes=-1, out_axes=-1)(scaled)

        step = jnp.nan_to_num(total(root * total(root * gradients[0][:, None]), 1))
        step /= jnp.maximum(jnp.abs(step).max(axis=0) / _LONGEST_STEP, 1)
        trials = self.mode + jnp.array(_REACHES)[:, None, None] * step
        values = jnp.nan_to_num(jax.lax.map(log_density, trials), nan=-jnp.inf)
        best = values.at[0].add(1e-6).argmax(axis=0)  # at the mode, rounding must not raise the damping
        mode = jnp.take_along_axis(trials, best[None, None], axis=0)[0]
        return Whitening(mode, root, jnp.clip(self.damping * jnp.array(_DAMPING_AFTER)[best], 1e-6, 100))
