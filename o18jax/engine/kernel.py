"""Kernels: pure JAX functions from one NamedTuple of arrays to another, run over many problems at once.

On the host, a field has the problems on its first axis: [problem, ...]. A *row field* holds the ragged rows
of all problems, [row, ...], of which problem `i` owns `offsets[i]:offsets[i + 1]`. Inside the kernel the
problems are on the last axis, [..., batch], and a row field is [row, ..., batch], padded with NaN. The shape
annotations of fields describe the inside. A field may itself be a NamedTuple, or None.
"""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import NDArray

from o18jax.engine.chunks import Footprint, Padding, plan_chunks
from o18jax.engine.compiling import call_compiled
from o18jax.engine.devices import find_devices, full_precision
from o18jax.engine.fusion import computed_once
from o18jax.executor import in_threads, usable_cores

AnyArray = Any  # NumPy's on the host, JAX's in a kernel
Given = TypeVar("Given")
Result = TypeVar("Result")


class Kernel(NamedTuple, Generic[Given, Result]):
    """A function `function(given, shared, options)`, with what the engine must know to run it in batches.

    `shared` is any tree of arrays and numbers that all problems use.
    """

    function: Callable[[Given, Any, Any], Result]
    options: Any = None  # hashable; each value is compiled on its own
    cost: int = 1  # working memory per problem, as a multiple of its widest padded input
    fewest_rows: int = 1  # a kernel that compiles slowly can spare itself the small shapes
    row_inputs: tuple[str, ...] = ()  # the names of the row fields of `given`, at any depth
    row_outputs: tuple[str, ...] = ()  # the names of the row fields of the result, at any depth
    bits: int = 64  # the width of its floats; 32 serves a search whose end is worked out in 64

    def run(
        self,
        given: Given,
        shared: Any = None,
        *,
        offsets: NDArray[Any] | None = None,
        device: str = "auto",
        only: NDArray[Any] | None = None,
        without: tuple[str, ...] = (),
    ) -> Result:
        """The results of all problems, or of the problems whose indices are in `only`.

        Row fields keep the length of all rows, with zeros for the problems that were not run. The fields
        named in `without` come back as None, which is cheaper than compiling a second kernel.
        """
        inputs, is_row = jax.tree.leaves(given), _row_flags(given, self.row_inputs)
        counts = np.zeros(len(inputs[0]), int) if offsets is None else np.diff(offsets)
        chosen = np.arange(len(counts)) if only is None else only
        sized = [array for array, row in zip(inputs, is_row, strict=True) if row] or inputs
        width = max(prod(array.shape[1:]) for array in sized)
        needs = Footprint(width, self.cost, self.fewest_rows, self.bits, bool(self.row_outputs))
        devices = find_devices(device)
        chunks = list(plan_chunks(counts[chosen], needs, devices, max(usable_cores(), len(devices))))
        results: dict[int, NDArray[Any]] = {}

        def run_chunk(number: int) -> Any:
            """Writes one chunk's outputs into `results`, and returns the structure of the result."""
            chunk, target = chunks[number], devices[number % len(devices)]
            padding = Padding(chunk, chosen[chunk.members], offsets, self.bits)
            tiles = [
                padding.tile_rows(array) if row else padding.tile_problems(array)
                for array, row in zip(inputs, is_row, strict=True)
            ]
            arguments = jax.tree.unflatten(jax.tree.structure(given), tiles), shared, np.int32(chunk.used)
            with full_precision(self.bits), jax.default_device(target):
                found = call_compiled(call_kernel, self, arguments, target)._replace(**dict.fromkeys(without))
            outputs = zip(jax.tree.leaves(found), _row_flags(found, self.row_outputs), strict=True)
            for field, (output, row) in enumerate(outputs):
                values = np.asarray(output).reshape(-1, *output.shape[2:])[: len(chunk.members)]
                values, places = padding.real_rows(values) if row else (values, chunk.members)
                if field not in results:  # of two threads that get here together, `setdefault` picks one
                    length = len(sized[0]) if row else len(chosen)
                    results.setdefault(field, np.zeros((length, *values.shape[1:]), values.dtype))
                results[field][places] = values
            return jax.tree.structure(found)

        structure = in_threads(run_chunk, range(len(chunks)))[0]
        result: Result = jax.tree.unflatten(structure, [results[field] for field in range(len(results))])
        return result

    def run_again(
        self,
        given: Given,
        shared: Any,
        previous: Result,
        again: NDArray[Any],
        *,
        offsets: NDArray[Any] | None = None,
        device: str = "auto",
    ) -> Result:
        """The `previous` results, with new ones for the problems where the mask `again` is true."""
        if not again.any():
            return previous
        found = self.run(given, shared, offsets=offsets, device=device, only=np.flatnonzero(again))
        rows_again = again if offsets is None else np.repeat(again, np.diff(offsets))

        def merge(path: Any, old: NDArray[Any], new: NDArray[Any]) -> NDArray[Any]:
            merged = old.copy()
            if _is_named(path, self.row_outputs):
                merged[rows_again] = new[rows_again]
            else:
                merged[again] = new
            return merged

        result: Result = jax.tree.map_with_path(merge, previous, found)
        return result


def take_each(value: Given, index: NDArray[Any] | slice) -> Given:
    """A NamedTuple of host arrays, with `index` applied to the first axis of each."""
    taken: Given = jax.tree.map(lambda field: field[index], value)
    return taken


def concatenate_each(values: Sequence[Given]) -> Given:
    """NamedTuples of host arrays, joined field by field along the first axis."""
    joined: Given = jax.tree.map(lambda *fields: np.concatenate(fields), *values)
    return joined


def call_kernel(kernel: Kernel[Any, Any], tiles: Any, shared: Any, used: Array) -> Any:
    """A kernel's outputs [tile, problem, ...] for the first `used` tiles of inputs [tile, problem, ...]."""

    @jax.jit  # so that asking for the shapes of the outputs does not trace the kernel twice
    def call(tile: Any, shared: Any) -> Any:
        given = jax.tree.map(lambda array: _laid_out(jnp.moveaxis(array, 0, -1)), tile)
        found = kernel.function(given, shared, kernel.options)
        return jax.tree.map(lambda array: jnp.moveaxis(_laid_out(array), -1, 0), found)

    def advance(number: Array, outputs: Any) -> Any:
        found = call(jax.tree.map(lambda array: array[number], tiles), shared)
        return jax.tree.map(lambda output, new: output.at[number].set(new), outputs, found)

    count = len(jax.tree.leaves(tiles)[0])
    shapes = call.eval_shape(jax.tree.map(lambda array: array[0], tiles), shared)
    empty = jax.tree.map(lambda like: jnp.zeros((count, *like.shape), like.dtype), shapes)
    return jax.lax.fori_loop(0, used, advance, empty)


def _laid_out(array: Array) -> Array:
    """The array, written to memory in the order of its own axes.

    XLA would rather fuse a transposition into every reader, and then none of them vectorises.
    """
    flat: Array = computed_once(array.ravel())
    return flat.reshape(array.shape)


def _row_flags(fields: Any, names: tuple[str, ...]) -> list[bool]:
    """Whether each array of a nested NamedTuple lies in a field with one of these names."""
    return [_is_named(path, names) for path, _ in jax.tree.leaves_with_path(fields)]


def _is_named(path: Any, names: tuple[str, ...]) -> bool:
    return any(getattr(key, "name", None) in names for key in path)
