"""The bootstrap as a batch axis. Replicates are drawn in blocks and counted into a histogram, so memory
does not grow with their number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.batching import Arrays
from o18jax.engine.elementary import scramble, standard_normal
from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, total

BLOCK = 40
_FEW_ROWS = 24
_BINS = 1024
_REACH = 8.0  # bins are even in asinh(distance / scale): fine at the centre, and 1,500 scales wide


class Scheme(NamedTuple):
    """`draw(arrays, key)` gives heights [row, peak, problem, replicate]; `statistic` is kernel-shaped."""

    draw: Callable[[Arrays, Array], Array]
    statistic: Callable[[Arrays, Any, Any], Array]
    options: Any = None


def resample_rows(arrays: Arrays, key: Array) -> Array:
    """Draws the rows of `height` with replacement. Padding, which comes last, stays where it is."""
    height = arrays["height"]
    count = total(jnp.isfinite(height).any(axis=1) * 1)[:, None]
    place = jnp.arange(len(height))[:, None, None]
    drawn = (scramble(key + place.astype(jnp.uint64)) >> 32).astype(int) * count >> 32
    rows = computed_once(jnp.where(place < count, drawn, place))
    if len(height) > _FEW_ROWS:
        return jnp.take_along_axis(height[..., None], rows[:, None], axis=0, mode="promise_in_bounds")
    # A gather moves one number at a time. Among few rows, choosing in vectors is faster.
    chosen = height[0, ..., None]
    for row in range(1, len(height)):
        chosen = jnp.where(rows[:, None] == row, height[row, ..., None], chosen)
    return jnp.broadcast_to(chosen, (*height.shape, BLOCK))


def add_noise(arrays: Arrays, key: Array) -> Array:
    """Draws `height` around `fitted`, with the deviations in `noise`."""
    height, fitted, noise = (arrays[name][..., None] for name in ("height", "fitted", "noise"))
    cell = jnp.arange(height.shape[0] * height.shape[1], dtype=jnp.uint64).reshape(*height.shape[:2], 1, 1)
    drawn = jnp.maximum(fitted + noise * standard_normal(key + cell), 0.0)
    return jnp.where(jnp.isnan(height), jnp.nan, drawn)


def bootstrap(arrays: Arrays, shared: tuple[Array, Array, Any], scheme: Scheme) -> Arrays:
    """A kernel. Each problem brings its random `stream`, the `centre` and rough `scale` of its statistic,
    and the `levels` at which it wants quantiles. `shared` is the seed, the count and the model's own."""
    seed, replicates, model_shared = shared
    keys, size = scramble(jnp.uint64(seed) << 32 | arrays["stream"]), len(arrays["stream"])
    repeated = {name: jnp.repeat(array, BLOCK, axis=-1) for name, array in arrays.items()}
    owner = jnp.repeat(jnp.arange(size), BLOCK)

    def count_block(block: Array, histogram: Array) -> Array:
        number = block * BLOCK + jnp.arange(BLOCK)
        key = scramble(keys[:, None] + number.astype(jnp.uint64))
        drawn = computed_once(scheme.draw(arrays, key))
        replicate = repeated | {"height": drawn.reshape(*drawn.shape[:2], -1)}
        value = computed_once(scheme.statistic(replicate, model_shared, scheme.options))
        place = (jnp.arcsinh((value - repeated["centre"]) / repeated["scale"]) / _REACH + 1) * _BINS / 2
        wanted = jnp.tile(number < replicates, size) & jnp.isfinite(value)
        bins = jnp.clip(jnp.nan_to_num(place), 0, _BINS - 1).astype(int)
        return histogram.at[owner, bins].add(wanted * 1.0)

    histogram = jax.lax.fori_loop(0, -(-replicates // BLOCK), count_block, jnp.zeros((size, _BINS)))
    above = jnp.cumsum(histogram, axis=1)
    rank = (arrays["levels"] * above[:, -1])[..., None]
    place = jnp.where(above <= rank, 1.0, jnp.clip(divide(rank - above + histogram, histogram), 0, 1)).sum(-1)
    quantiles = arrays["centre"] + arrays["scale"] * jnp.sinh((2 * place / _BINS - 1) * _REACH)
    return {"quantiles": jnp.where(above[:, -1] >= replicates / 2, quantiles, jnp.nan)}
