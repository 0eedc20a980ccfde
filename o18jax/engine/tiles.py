"""What a device does with a chunk: it calls a kernel on one tile after another, perhaps in several rounds."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.fusion import computed_once

if TYPE_CHECKING:
    from o18jax.engine.kernel import Kernel

OnTile = Callable[[Any, Any], Any]  # from inputs [problem, ...] and shared values to outputs [problem, ...]


def call_kernel(kernel: "Kernel[Any, Any]", tiles: Any, shared: Any, used: Array) -> Any:
    """A kernel's outputs [tile, problem, ...] for the first `used` tiles of inputs [tile, problem, ...]."""

    def on_tile(tile: Any, shared: Any) -> Any:
        given = jax.tree.map(lambda array: _laid_out(jnp.moveaxis(array, 0, -1)), tile)
        found = kernel.function(given, shared, kernel.options)
        return jax.tree.map(lambda array: jnp.moveaxis(_laid_out(array), -1, 0), found)

    if kernel.rounds:
        return _in_rounds(on_tile, kernel.rounds, tiles, shared, used)
    return _once(on_tile, tiles, shared, used)


def _once(on_tile: OnTile, tiles: Any, shared: Any, used: Array) -> Any:
    count, first = len(jax.tree.leaves(tiles)[0]), jax.tree.map(lambda array: array[0], tiles)
    if count == 1:  # as on a card, where a loop would only double the memory of the outputs
        return jax.tree.map(lambda array: array[None], on_tile(first, shared))
    call = jax.jit(on_tile)  # so that asking for the shapes of the outputs does not trace the kernel twice

    def advance(number: Array, outputs: Any) -> Any:
        found = call(jax.tree.map(lambda array: array[number], tiles), shared)
        return jax.tree.map(lambda output, new: output.at[number].set(new), outputs, found)

    shapes = call.eval_shape(first, shared)
    empty = jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), shapes)
    return jax.lax.fori_loop(0, used, advance, empty)


def _in_rounds(on_tile: OnTile, rounds: int, tiles: Any, shared: Any, used: Array) -> Any:
    """The last state of each problem. Every round packs the active problems into as few tiles as it can."""
    count, tile = tiles.state.active.shape
    given, size = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), tiles), count * tile

    def one_round(number: Array, state: Any) -> Any:
        active = state.active & (jnp.arange(size) < used * tile)
        packed = jnp.flatnonzero(active, size=size, fill_value=size).reshape(count, tile)

        def advance(tile_number: Array, state: Any) -> Any:
            places = packed[tile_number]
            # Spare places repeat a real problem, and their results are dropped.
            read = jnp.where(places < size, places, places[0])
            problems = jax.tree.map(
                lambda array: array.at[read].get(mode="clip"), given._replace(state=state)
            )
            found = on_tile(problems, (shared, number))
            return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), state, found)

        return jax.lax.fori_loop(0, -(-active.sum() // tile), advance, state)

    last = jax.lax.fori_loop(0, rounds, one_round, given.state)
    return jax.tree.map(lambda array: array.reshape(count, tile, *array.shape[1:]), last)


def _laid_out(array: Array) -> Array:
    """The array, written to memory in the order of its own axes.

    XLA would rather fuse a transposition into every reader, and then none of them vectorises.
    """
    flat: Array = computed_once(array.ravel())
    return flat.reshape(array.shape)
