"""Finds the few smallest values of each problem. On the CPU, `lax.top_k` sorts problem by problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_STEPS, _GREATEST = 1000, 1000.0


def least_few(
    values: Float[Array, "n batch"], count: int
) -> tuple[Int[Array, "count batch"], Bool[Array, "n batch"]]:
    """The indices of the `count` smallest values in ascending order, and a mask of all other values.

    Values from 0 to 1,000 are told apart to a thousandth. Of equal values, the earlier comes first.
    """
    size = len(values)
    level = (_STEPS * jnp.fmin(values, _GREATEST)).astype(jnp.int32)
    key = level * size + jnp.arange(size, dtype=jnp.int32)[:, None]  # no two are equal

    def next_after(last: Array, _: None) -> tuple[Array, Array]:
        least = jnp.where(key > last, key, np.iinfo(jnp.int32).max).min(axis=0)
        return least, least % size

    last, places = jax.lax.scan(next_after, jnp.full_like(key[0], -1), length=count)
    return places, key > last
