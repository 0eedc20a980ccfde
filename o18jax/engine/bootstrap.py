"""The bootstrap as a batch axis. Replicates are drawn in blocks and counted into a histogram, so memory
does not grow with their number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.batching import Arrays
from o18jax.engine.linalg import divide, total

BLOCK = 20
_BINS = 1024
_REACH = 8.0  # bins are even in asinh(distance / scale): fine at the centre, and 1,500 scales wide


class Scheme(NamedTuple):
    """`draw(arrays, key)` gives a block of replicates of one problem; `statistic` is kernel-shaped."""

    draw: Callable[[Arrays, Array], Arrays]
    statistic: Callable[[Arrays, Any, Any], Array]
    options: Any = None


def problem_keys(seed: Array, stream: Array) -> Array:
    """One key per problem, which depends on neither its chunk nor its device."""
    keys: Array = jax.vmap(jax.random.fold_in, in_axes=(None, 0))(jax.random.key(seed), stream)
    return keys


def resample_rows(arrays: Arrays, key: Array) -> Arrays:
    """Draws the rows of `height` with replacement. Padding, which comes last, stays where it is."""
    height = arrays["height"]
    count, place = total(jnp.isfinite(height).any(axis=1) * 1), jnp.arange(len(height))[:, None]
    drawn = (jax.random.uniform(key, (len(height), BLOCK), jnp.float32) * count).astype(int)
    rows = jnp.where(place < count, jnp.minimum(drawn, count - 1), place)
    return {"height": jnp.moveaxis(height[rows], 1, -1)}


def add_noise(arrays: Arrays, key: Array) -> Arrays:
    """Draws `height` around `fitted`, with the deviations in `noise`."""
    fitted, noise = arrays["fitted"][..., None], arrays["noise"][..., None]
    drawn = jnp.maximum(
        fitted + noise * jax.random.normal(key, (*fitted.shape[:-1], BLOCK), jnp.float32), 0.0
    )
    return {"height": jnp.where(jnp.isnan(arrays["height"][..., None]), jnp.nan, drawn)}


def bootstrap(arrays: Arrays, shared: tuple[Array, Array, Any], scheme: Scheme) -> Arrays:
    """A kernel. Each problem brings its random `stream`, the `centre` and rough `scale` of its statistic,
    and the `levels` at which it wants quantiles. `shared` is the seed, the count and the model's own."""
    seed, replicates, model_shared = shared
    keys, size = problem_keys(seed, arrays["stream"]), len(arrays["stream"])
    repeated = {name: jnp.repeat(array, BLOCK, axis=-1) for name, array in arrays.items()}
    owner = jnp.repeat(jnp.arange(size), BLOCK)

    def count_block(block: Array, histogram: Array) -> Array:
        draw = jax.vmap(lambda a, key: scheme.draw(a, jax.random.fold_in(key, block)), (-1, 0), -2)
        drawn = {name: a.reshape(*a.shape[:-2], -1) for name, a in draw(arrays, keys).items()}
        value = scheme.statistic(repeated | jax.lax.optimization_barrier(drawn), model_shared, scheme.options)
        place = (jnp.arcsinh((value - repeated["centre"]) / repeated["scale"]) / _REACH + 1) * _BINS / 2
        wanted = (block * BLOCK + jnp.tile(jnp.arange(BLOCK), size) < replicates) & jnp.isfinite(value)
        return histogram.at[owner, jnp.clip(jnp.nan_to_num(place), 0, _BINS - 1).astype(int)].add(
            wanted * 1.0
        )

    histogram = jax.lax.fori_loop(0, -(-replicates // BLOCK), count_block, jnp.zeros((size, _BINS)))
    above = jnp.cumsum(histogram, axis=1)
    rank = (arrays["levels"] * above[:, -1])[..., None]
    place = jnp.where(above <= rank, 1.0, jnp.clip(divide(rank - above + histogram, histogram), 0, 1)).sum(-1)
    quantiles = arrays["centre"] + arrays["scale"] * jnp.sinh((2 * place / _BINS - 1) * _REACH)
    return {"quantiles": jnp.where(above[:, -1] >= replicates / 2, quantiles, jnp.nan)}
