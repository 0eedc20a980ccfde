"""Runs a kernel over ragged problems: a few fixed padded shapes, in chunks of bounded memory.

A problem's shape follows from its own row count alone. So its result does not depend on its neighbours, and
every job shares the same few compilations. A chunk is a stack of tiles, each small enough for the cache.
The CPU loops over as many as hold problems, so a small job pays for little padding. A GPU gets one tile, of
one of a few sizes.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from o18jax.engine.compiling import call_compiled
from o18jax.engine.devices import find_devices, full_precision, tile_bytes
from o18jax.engine.fusion import computed_once
from o18jax.engine.padding import Chunk, HostArrays, Index, Problems, pad, unpad
from o18jax.executor import in_threads, usable_cores

Arrays = dict[str, Array]

_MOST_TILES = 16
_CACHE_LINE_BITS = 512
_GPU_TILES = [4**power for power in range(3, 10)]


class Kernel(NamedTuple):
    """`function(arrays, shared, options)` maps arrays with the batch axis last to more of the same.

    Per-row arrays lead with the row axis and are padded with NaN. `shared` is any tree of arrays that
    all problems use. `options` is hashable; each value of it is compiled on its own.
    """

    function: Callable[..., Arrays]
    options: Any = None
    cost: int = 1  # working memory per problem, as a multiple of its padded input
    fewest_rows: int = 1  # kernels that compile slowly spare themselves the small shapes
    row_outputs: tuple[str, ...] = ()
    bits: int = 64  # of its floats; 32 serves a search whose end is worked out in 64


def bucket_rows(counts: NDArray[Any], fewest: int = 1) -> NDArray[Any]:
    """The padded row count of each problem: 1, 6, 12, 24, 48..."""
    buckets = np.concatenate([[1], 6 * 2 ** np.arange(24)])
    return np.asarray(buckets[np.searchsorted(buckets, np.maximum(counts, fewest))])


def run_batched(
    kernel: Kernel,
    problems: Problems,
    shared: Any = None,
    *,
    device: str = "auto",
    only: NDArray[Any] | None = None,
    without: tuple[str, ...] = (),
) -> HostArrays:
    """The kernel's outputs in the order of the problems, or of `only`, with that axis first.

    Outputs named in `without` are not gathered, which is cheaper than compiling a second kernel.
    """
    devices = find_devices(device)
    chosen = np.arange(problems.count) if only is None else only
    chunks = list(_plan(kernel, problems, chosen, devices, max(usable_cores(), len(devices))))
    results: HostArrays = {}

    def run(number: int) -> None:
        chunk, target = chunks[number], devices[number % len(devices)]
        arrays, row_index = pad(problems, chosen[chunk.members], chunk, f"float{kernel.bits}")
        with full_precision(kernel.bits), jax.default_device(target):
            outputs = call_compiled(call_kernel, kernel, (arrays, shared, np.int32(chunk.used)), target)
        members = _as_slice(chunk.members)
        for name, output in outputs.items():
            if name in without:
                continue
            values = np.asarray(output).reshape(-1, *output.shape[2:])[: len(chunk.members)]
            places, size = members, len(chosen)
            if name in kernel.row_outputs:
                values, places = unpad(values, row_index)
                size = len(next(iter(problems.rows.values())))
            if name not in results:
                results.setdefault(name, np.zeros((size, *values.shape[1:]), values.dtype))
            results[name][places] = values

    in_threads(run, range(len(chunks)))
    return results


def run_again(
    kernel: Kernel, problems: Problems, shared: Any, results: HostArrays, again: NDArray[Any], device: str
) -> None:
    """Gives the stragglers a batch of their own, and puts their new results in place."""
    if again.any():
        chosen = np.flatnonzero(again)
        for name, values in run_batched(kernel, problems, shared, device=device, only=chosen).items():
            if name in kernel.row_outputs and problems.offsets is not None:
                rows = np.repeat(again, np.diff(problems.offsets))
                results[name][rows] = values[rows]
            else:
                results[name][chosen] = values


def _laid_out(array: Array) -> Array:
    """The same array, written to memory in its own order. XLA would rather fuse a transposition into every
    reader, and then none of them vectorises."""
    flat: Array = computed_once(array.ravel())
    return flat.reshape(array.shape)


def call_kernel(kernel: Kernel, tiles: Arrays, shared: Any, used: Array) -> Arrays:
    """Calls a kernel on the first `used` tiles of arrays [tile, problem, ...], as the host keeps them."""

    @jax.jit  # so that asking for its shapes does not trace it twice
    def call(arrays: Arrays, shared: Any) -> Arrays:
        outputs = kernel.function(
            {name: _laid_out(jnp.moveaxis(a, 0, -1)) for name, a in arrays.items()}, shared, kernel.options
        )
        return {name: jnp.moveaxis(_laid_out(output), -1, 0) for name, output in outputs.items()}

    def advance(tile: Array, outputs: Arrays) -> Arrays:
        found = call({name: array[tile] for name, array in tiles.items()}, shared)
        return {name: output.at[tile].set(found[name]) for name, output in outputs.items()}

    count = len(next(iter(tiles.values())))
    shapes = call.eval_shape({name: array[0] for name, array in tiles.items()}, shared)
    empty = {name: jnp.zeros((count, *like.shape), like.dtype) for name, like in shapes.items()}
    outputs: Arrays = jax.lax.fori_loop(0, used, advance, empty)
    return outputs


def _plan(
    kernel: Kernel, problems: Problems, chosen: NDArray[Any], devices: list[Any], cores: int
) -> Iterator[Chunk]:
    counts = np.zeros(len(chosen), int) if problems.offsets is None else np.diff(problems.offsets)[chosen]
    buckets = bucket_rows(counts, kernel.fewest_rows)
    if counts.any():  # problems without rows fit any shape, and deserve no compilation of their own
        buckets[counts == 0] = buckets[counts > 0].min()
    widest = max(int(np.prod(a.shape[1:])) for a in (problems.rows or problems.columns).values())
    # Even no problems make one chunk, so that the outputs have their names and types.
    for rows in np.unique(buckets) if len(chosen) else bucket_rows(np.zeros(1), kernel.fewest_rows):
        fitting = max(min(map(tile_bytes, devices)) // (8 * int(rows) * widest * kernel.cost), 2)
        members = np.flatnonzero(buckets == rows)
        if devices[0].platform == "cpu":
            yield from _cpu_chunks(members, int(rows), fitting, kernel, cores)
        else:
            yield from _gpu_chunks(members, int(rows), fitting, len(devices))


def _cpu_chunks(
    members: NDArray[Any], rows: int, fitting: int, kernel: Kernel, cores: int
) -> Iterator[Chunk]:
    # At a power of two, all rows of an array would compete for the same few cache lines.
    tile, line = 1 << fitting.bit_length() - 1, _CACHE_LINE_BITS // kernel.bits
    tile, tiles = tile + line * (fitting >= 64), min(kernel.cost, _MOST_TILES)
    if rows > 1 and not kernel.row_outputs:  # spare tiles cost only their outputs, which are then small
        tiles *= 4
    length = tile * int(np.clip(-(-len(members) // (cores * tile)), 1, tiles))
    for start in range(0, max(len(members), 1), length):
        yield Chunk(members[start : start + length], tiles, tile, rows)


def _gpu_chunks(members: NDArray[Any], rows: int, fitting: int, devices: int) -> Iterator[Chunk]:
    """One tile each, as large as the problems need and the memory allows. Each size is compiled on its own,
    so the sizes are few: a chunk is at least a quarter full, unless it is of the smallest."""
    sizes = [size for size in _GPU_TILES if size <= fitting] or [1 << fitting.bit_length() - 1]
    length = min(max(-(-len(members) // devices), sizes[0]), sizes[-1])
    for start in range(0, max(len(members), 1), length):
        own = members[start : start + length]
        yield Chunk(own, 1, next(size for size in sizes if size >= len(own)), rows)


def _as_slice(ascending: NDArray[Any]) -> Index:
    unbroken = len(ascending) and ascending[-1] - ascending[0] == len(ascending) - 1
    return slice(ascending[0], ascending[-1] + 1) if unbroken else ascending
