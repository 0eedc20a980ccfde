"""Runs a kernel over ragged problems: a few fixed padded shapes, in chunks of bounded memory.

A problem's shape and chunk length follow from its own row count alone. So its result does not depend on
its neighbours, and every job shares the same few compilations.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from o18jax.engine.devices import chunk_bytes, compiler_options, find_devices, full_precision, usable_cores
from o18jax.engine.progress import track

HostArrays = dict[str, NDArray[Any]]
Arrays = dict[str, Array]
Index = NDArray[Any] | slice

_MAX_THREADS = 8
_compiling: dict[Any, threading.Lock] = {}
_compiled: dict[Any, Any] = {}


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


@dataclass(frozen=True)
class Problems:
    """Problem `i` has row `i` of each of `columns`, and rows `offsets[i]:offsets[i + 1]` of `rows`."""

    columns: Mapping[str, NDArray[Any]]
    rows: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    offsets: NDArray[Any] | None = None

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values())))

    def with_columns(self, **more: NDArray[Any]) -> "Problems":
        return Problems({**self.columns, **more}, self.rows, self.offsets)


class _Chunk(NamedTuple):
    members: NDArray[Any]
    length: int
    rows: int


def bucket_rows(counts: NDArray[Any], fewest: int = 1) -> NDArray[Any]:
    """The padded row count of each problem: 1, 6, 12, 24, 48..."""
    ladder = np.concatenate([[1], 6 * 2 ** np.arange(24)])
    return np.asarray(ladder[np.searchsorted(ladder, np.maximum(counts, fewest))])


def run_batched(
    kernel: Kernel,
    problems: Problems,
    shared: Any = None,
    *,
    device: str = "auto",
    only: NDArray[Any] | None = None,
) -> HostArrays:
    """The kernel's outputs in the order of the problems, or of `only`, with that axis first."""
    devices = find_devices(device)
    chosen = np.arange(problems.count) if only is None else only
    chunks = list(_plan(kernel, problems, chosen, chunk_bytes(devices[0])))
    results: HostArrays = {}

    def run(number: int) -> None:
        chunk, target = chunks[number], devices[number % len(devices)]
        arrays, row_index = _pad(problems, chosen[chunk.members], chunk)
        with full_precision(), jax.default_device(target):
            outputs = _call_once_compiled(kernel, arrays, shared, target)
        members = _as_slice(chunk.members)
        for name, output in outputs.items():
            values, places, size = np.asarray(output)[: len(chunk.members)], members, len(chosen)
            if name in kernel.row_outputs:
                values, places = _unpad(values, row_index)
                size = len(next(iter(problems.rows.values())))
            if name not in results:
                results.setdefault(name, np.zeros((size, *values.shape[1:]), values.dtype))
            results[name][places] = values

    # Threads keep every core or GPU busy, and pad one chunk while another is computed.
    threads = max(min(usable_cores(), _MAX_THREADS), len(devices))
    pool = ThreadPoolExecutor(threads)
    try:
        for _ in track(pool.map(run, range(len(chunks))), len(chunks)):
            pass
    finally:
        pool.shutdown(cancel_futures=True)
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


def call_kernel(kernel: Kernel, arrays: Arrays, shared: Any) -> Arrays:
    """Calls a kernel on arrays whose batch axis is first, as the host keeps them."""
    # Without the barrier XLA fuses the transposition into every reader, and none of them vectorises.
    batch = jax.lax.optimization_barrier({name: jnp.moveaxis(a, 0, -1) for name, a in arrays.items()})
    outputs = kernel.function(batch, shared, kernel.options)
    return {name: jnp.moveaxis(output, -1, 0) for name, output in outputs.items()}


def _call_once_compiled(kernel: Kernel, arrays: HostArrays, shared: Any, device: Any) -> Arrays:
    """Two threads that meet a new shape together would each compile it."""
    leaves, tree = jax.tree.flatten((arrays, shared))
    key = (kernel, device, tree, *(jax.typeof(leaf) for leaf in leaves))
    with _compiling.setdefault(key, threading.Lock()):
        if key not in _compiled:
            lowered = jax.jit(call_kernel, static_argnums=0).lower(kernel, arrays, shared)
            _compiled[key] = lowered.compile(compiler_options(device))
    outputs: Arrays = _compiled[key](arrays, shared)
    return outputs


def _plan(kernel: Kernel, problems: Problems, chosen: NDArray[Any], budget: int) -> Iterator[_Chunk]:
    counts = np.zeros(len(chosen), int) if problems.offsets is None else np.diff(problems.offsets)[chosen]
    buckets = bucket_rows(counts, kernel.fewest_rows)
    widest = max(int(np.prod(a.shape[1:])) for a in (problems.rows or problems.columns).values())
    # Even no problems make one chunk, so that the outputs have their names and types.
    for rows in np.unique(buckets) if len(chosen) else bucket_rows(np.zeros(1), kernel.fewest_rows):
        fitting = budget // (8 * int(rows) * widest * kernel.cost)
        # At a power of two, all rows of an array would compete for the same few cache lines.
        length = (1 << max(fitting, 2).bit_length() - 1) + (8 if fitting >= 128 else 0)
        members = np.flatnonzero(buckets == rows)
        for start in range(0, max(len(members), 1), length):
            yield _Chunk(members[start : start + length], length, int(rows))


def _pad(problems: Problems, members: NDArray[Any], chunk: _Chunk) -> tuple[HostArrays, Index]:
    """The chunk's arrays, and where each of its rows came from (-1 for padding)."""
    # Spare places repeat real problems, so that they never keep a loop running on their own.
    members = np.resize(members, chunk.length)
    arrays = {name: _gather(column, members) for name, column in problems.columns.items()}
    row_index = np.full((chunk.length, chunk.rows), -1)
    if problems.offsets is not None and problems.count:
        starts, ends = problems.offsets[members], problems.offsets[members + 1]
        if (starts[1:] == ends[:-1]).all() and (ends - starts == chunk.rows).all():  # nothing to pad or copy
            block = slice(starts[0], ends[-1])
            for name, rows in problems.rows.items():
                arrays[name] = np.asarray(rows[block], np.float64).reshape(chunk.length, -1, *rows.shape[1:])
            return arrays, block
        row_index = starts[:, None] + np.arange(chunk.rows)
        row_index[row_index >= ends[:, None]] = -1
    for name, rows in problems.rows.items():
        arrays[name] = _gather(rows, row_index).astype(np.float64, copy=False)
        arrays[name][row_index < 0] = np.nan
    return arrays, row_index


def _unpad(values: NDArray[Any], row_index: Index) -> tuple[NDArray[Any], Index]:
    if isinstance(row_index, slice):
        values = values.reshape(-1, *values.shape[2:])
        return values, slice(row_index.start, row_index.start + len(values))
    row_index = row_index[: len(values)]
    return values[row_index >= 0], row_index[row_index >= 0]


def _as_slice(ascending: NDArray[Any]) -> Index:
    unbroken = len(ascending) and ascending[-1] - ascending[0] == len(ascending) - 1
    return slice(ascending[0], ascending[-1] + 1) if unbroken else ascending


def _gather(array: NDArray[Any], index: NDArray[Any]) -> NDArray[Any]:
    if len(array) == 0:
        return np.zeros(index.shape + array.shape[1:], array.dtype)
    # `take` is the faster, but it would first copy the whole of a transposed array.
    return array.take(index, axis=0, mode="clip") if array.flags.c_contiguous else array[index]
