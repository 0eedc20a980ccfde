"""Batches of mixtures of normals for a share between 0 and 1. The components are on the first axis."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.elementary import normal_cdf
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, total

_HALVINGS = 9
_FAR, _WIDE = 1.5, 2.0  # in typical deviations


class Normals(NamedTuple):
    """The weight, mean and standard deviation of each component."""

    weight: Array
    mean: Array
    sd: Array

    @property
    def typical_sd(self) -> Array:
        """The weighted harmonic mean of the deviations, which a few wide components do not move."""
        return 1 / total(self.weight / self.sd)

    def merged(self, axis: int) -> "Normals":
        """Merges the components along an axis into one normal with the same weight, mean and variance."""
        weight = computed_once(total(self.weight, axis))
        mean = computed_once(divide(total(self.weight * self.mean, axis), weight))
        squares = total(self.weight * (self.sd**2 + (self.mean - jnp.expand_dims(mean, axis)) ** 2), axis)
        return Normals(weight, mean, jnp.sqrt(divide(squares, weight, 1.0)).clip(1e-9))

    def as_four(self, median: Array) -> "Normals":
        """Merges the components into four: narrow near the median, wide near it, below it and above it."""
        offset = (self.mean - median) / self.typical_sd
        group = jnp.select([offset < -_FAR, offset > _FAR, self.sd > _WIDE * self.typical_sd], [2, 3, 1], 0)
        weight = computed_once(self.weight * (group == jnp.arange(4)[:, None, None]))
        return self._replace(weight=weight).merged(axis=1)

    def quantiles(self, wanted: Array) -> Array:
        """The mixture's quantiles at the levels [level, batch].

        They are found by bisection, on a scale that is fine near the mixture's mean and reaches both ends.
        """
        middle, scale = total(self.weight * self.mean), self.typical_sd
        weight, mean, sharpness = computed_once((self.weight, self.mean, 1 / self.sd))

        def halve(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            left, right, at_left, at_right = state
            between = (left + right) / 2
            trial = computed_once(middle + scale * jnp.sinh(between))
            at = total(computed_once(weight * normal_cdf((trial[:, None] - mean) * sharpness)), 1)
            low = at < wanted
            return (
                jnp.where(low, between, left),
                jnp.where(low, right, between),
                jnp.where(low, at, at_left),
                jnp.where(low, at_right, at),
            )

        reach = jnp.arcsinh(1.5 / scale) + 0 * wanted
        start = -reach, reach, jnp.zeros_like(reach), jnp.ones_like(reach)
        left, right, at_left, at_right = jax.lax.fori_loop(0, _HALVINGS, halve, start)
        place = left + (right - left) * divide(wanted - at_left, at_right - at_left)
        return jnp.clip(middle + scale * jnp.sinh(place), 0, 1)
