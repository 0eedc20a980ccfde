"""The bootstrap, with the replicates on the batch axis.

Replicates are drawn in blocks and counted into a histogram, so memory does not grow with their number
unless they are to be kept.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt

from o18jax.engine.elementary import log, scramble, standard_normal
from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import divide, dot, total

Keys = UInt[Array, "batch replicate"]
Replicates = Float[Array, "row peak batch replicate"]

BLOCK = 40
_FEW_ROWS = 24
_BINS = 1024
_REACH = 8.0  # bins are even in asinh(distance / scale): fine at the centre, and 1,500 scales wide


class Rows(NamedTuple):
    """A problem that consists of nothing but the rows to be drawn."""

    height: Float[AnyArray, "row _ batch"]


class NoiseLaw(NamedTuple):
    """The mean and the standard deviation of each height, for a parametric bootstrap."""

    fitted: Float[AnyArray, "row peak batch"]
    noise: Float[AnyArray, "row peak batch"]


class BootstrapTask(NamedTuple):
    """Problems to be bootstrapped, and the quantiles that are wanted of their statistic."""

    problem: Any  # the statistic's input: a NamedTuple whose row field `height` is drawn anew
    stream: UInt[AnyArray, " batch"]  # selects the problem's random numbers
    centre: Float[AnyArray, " batch"]  # the statistic's value on the data
    scale: Float[AnyArray, " batch"]  # its rough standard error
    levels: Float[AnyArray, "level batch"]
    noise_law: NoiseLaw | None = None  # `add_noise` needs it


class Percentiles(NamedTuple):
    quantiles: Float[AnyArray, "level batch"]  # NaN where most replicates had no finite statistic
    replicates: Float[AnyArray, "replicate batch"] | None = None  # their statistics, if they are kept


class Scheme(NamedTuple):
    """How replicates are drawn, and the function `statistic(problem, shared, options)` of each."""

    draw: Callable[[BootstrapTask, Array], Array]
    statistic: Callable[[Any, Any, Any], Array]
    options: Any = None
    kept: int = 0  # the number of replicates, if they are to be returned


def resample_rows(task: BootstrapTask, key: Keys) -> Replicates:
    """Draws the rows of `height` with replacement. Padding, which comes last, stays where it is."""
    height = task.problem.height
    rows = _drawn_rows(height, key)
    if len(height) > _FEW_ROWS:
        return jnp.take_along_axis(height[..., None], rows[:, None], axis=0, mode="promise_in_bounds")
    # A gather moves one number at a time. Among few rows, choosing in vectors is faster.
    chosen = height[0, ..., None]
    for row in range(1, len(height)):
        chosen = jnp.where(rows[:, None] == row, height[row, ..., None], chosen)
    return jnp.broadcast_to(chosen, (*height.shape, BLOCK))


def resample_sums(task: BootstrapTask, key: Keys) -> Replicates:
    """The sum of the rows that `resample_rows` draws, as one row. Some statistics need no more."""
    height = task.problem.height
    if len(height) > _FEW_ROWS:
        return jnp.nansum(resample_rows(task, key), axis=0, keepdims=True)
    rows, place = _drawn_rows(height, key), jnp.arange(len(height), dtype=jnp.int32)[:, None, None]
    times = computed_once(total([(row == place).astype(jnp.int32) for row in rows]))
    filled = computed_once(jnp.where(jnp.isnan(height), 0.0, height))
    return dot(list(times), list(filled[..., None]))[None]


def _drawn_rows(height: Array, key: Keys) -> Array:
    """The row that each replicate has in each place, [place, batch, replicate]."""
    count = total(jnp.isfinite(height).any(axis=1) * 1).astype(jnp.uint32)
    # As one long axis, the batch and its replicates run in vectors.
    count, keys = computed_once((jnp.repeat(count, BLOCK), key.ravel()))
    place = jnp.arange(len(height), dtype=jnp.uint32)[:, None]
    drawn = ((scramble(keys + place) >> 32) * count >> 32).astype(jnp.uint32)
    rows: Array = computed_once(jnp.where(place < count, drawn, place).astype(jnp.int32))
    return rows.reshape(len(height), *key.shape)


def add_noise(task: BootstrapTask, key: Keys) -> Replicates:
    """Draws each measured height from a normal with the mean and deviation of the task's noise law."""
    assert task.noise_law is not None
    height, fitted, noise = (array[..., None] for array in (task.problem.height, *task.noise_law))
    cell = jnp.arange(height.shape[0] * height.shape[1], dtype=jnp.uint64).reshape(*height.shape[:2], 1, 1)
    drawn = jnp.maximum(fitted + noise * standard_normal(key + cell), 0.0)
    return jnp.where(jnp.isnan(height), jnp.nan, drawn)


def bootstrap(task: BootstrapTask, shared: tuple[Array, Array, Any], scheme: Scheme) -> Percentiles:
    """The kernel that finds the quantiles of a statistic over bootstrap replicates.

    `shared` holds the seed, the number of replicates, and the statistic's own shared values.
    """
    seed, replicates, statistic_shared = shared
    keys, size = scramble(jnp.uint64(seed) << 32 | task.stream), len(task.stream)
    repeated = jax.tree.map(lambda array: jnp.repeat(array, BLOCK, axis=-1), task)
    owner = jnp.repeat(jnp.arange(size, dtype=jnp.int32), BLOCK)

    def add_block(block: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        (histogram, kept), number = so_far, block * BLOCK + jnp.arange(BLOCK)
        key = scramble(keys[:, None] + number.astype(jnp.uint64))
        drawn = computed_once(scheme.draw(task, key))
        replicate = repeated.problem._replace(height=drawn.reshape(*drawn.shape[:2], -1))
        value = computed_once(scheme.statistic(replicate, statistic_shared, scheme.options))
        wanted = jnp.tile(number < replicates, size) & jnp.isfinite(value)
        bins = jnp.where(
            wanted, owner * _BINS + _bin_of((value - repeated.centre) / repeated.scale), size * _BINS
        )
        if scheme.kept:
            kept = kept.at[number].set(value.reshape(size, BLOCK).T, mode="drop")
        return histogram.at[computed_once(bins)].add(1, mode="drop"), kept

    empty = jnp.zeros(size * _BINS, jnp.int32), jnp.zeros((scheme.kept, size))
    histogram, kept = jax.lax.fori_loop(0, -(-replicates // BLOCK), add_block, empty)
    places, counted = _ranked(histogram.reshape(size, _BINS), task.levels)
    quantiles = task.centre + task.scale * jnp.sinh((2 * places / _BINS - 1) * _REACH)
    return Percentiles(
        jnp.where(counted >= replicates / 2, quantiles, jnp.nan), kept if scheme.kept else None
    )


def _bin_of(distance: Array) -> Array:
    """The bin of a replicate that lies so many scales from the centre."""
    size = jnp.minimum(jnp.abs(distance), 1e6)  # far beyond the last bin, and safe to square
    asinh = jnp.sign(distance) * log(size + jnp.sqrt(size**2 + 1))
    return jnp.clip(jnp.nan_to_num((asinh / _REACH + 1) * _BINS / 2), 0, _BINS - 1).astype(jnp.int32)


def _ranked(histogram: Int[Array, "batch bin"], levels: Float[Array, "level batch"]) -> tuple[Array, Array]:
    """Where each quantile lies among the bins, interpolated within its bin, and each histogram's total."""
    above = computed_once(jnp.cumsum(histogram, axis=1))
    rank = levels * above[:, -1]
    passed = jax.vmap(partial(jnp.searchsorted, side="right"), in_axes=(0, 1), out_axes=1)(above, rank)
    problem, own = jnp.arange(len(histogram)), passed.clip(max=_BINS - 1)
    inside = histogram[problem, own]
    return own + divide(rank - above[problem, own] + inside, inside), above[:, -1]
