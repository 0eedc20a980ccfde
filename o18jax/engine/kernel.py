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
import numpy as np
from jax.stages import Compiled
from numpy.typing import NDArray

from o18jax.engine.chunks import Chunk, Footprint, Padding, as_index, plan_chunks
from o18jax.engine.compiling import call_compiled, compiled, memory_bytes
from o18jax.engine.devices import Devices, find_devices, full_precision
from o18jax.engine.tiles import call_kernel
from o18jax.executor import in_threads, usable_cores
from o18jax.progress import unwatched

AnyArray = Any  # NumPy's on the host, JAX's in a kernel
Given = TypeVar("Given")
Result = TypeVar("Result")


class Kernel(NamedTuple, Generic[Given, Result]):
    """A function `function(given, shared, options)`, with what the engine must know to run it in batches.

    `shared` is any tree of arrays and numbers that all problems use.

    A kernel with `rounds` is called up to so many times, while its batch stays on the device. Its `given` has
    a field `state`, and it returns the next state, whose field `active` says which problems need another
    round. It gets `(shared, round)` in the place of `shared`. The result is the last state.
    """

    function: Callable[[Given, Any, Any], Result]
    options: Any = None  # hashable; each value is compiled on its own
    cost: int = 1  # working memory per problem, as a multiple of its widest padded input
    fewest_rows: int = 1  # a kernel that compiles slowly can spare itself the small shapes
    row_inputs: tuple[str, ...] = ()  # the names of the row fields of `given`, at any depth
    row_outputs: tuple[str, ...] = ()  # the names of the row fields of the result, at any depth
    bits: int = 64  # the width of its floats; 32 serves a search whose end is worked out in 64
    rounds: int = 0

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
        chosen, devices = np.arange(len(counts)) if only is None else only, find_devices(device)
        chunks = self.plan(given, shared, counts if only is None else counts[only], devices)
        results: dict[int, NDArray[Any]] = {}

        def run_chunk(chunk: Chunk) -> Any:
            """Writes one chunk's outputs into `results`, and returns the structure of the result."""
            members = as_index(chunk.members)
            padding = Padding(chunk, chosen[members], offsets, self.bits)
            tiles = [
                padding.tile_rows(array) if row else padding.tile_problems(array)
                for array, row in zip(inputs, is_row, strict=True)
            ]
            arguments = jax.tree.unflatten(jax.tree.structure(given), tiles), shared, np.int32(chunk.used)
            with full_precision(self.bits):
                found = call_compiled(call_kernel, self, arguments, devices)._replace(
                    **dict.fromkeys(without)
                )
            outputs = zip(jax.tree.leaves(found), _row_flags(found, self.row_outputs), strict=True)
            for field, (output, row) in enumerate(outputs):
                values = output.reshape(-1, *output.shape[2:])[: len(chunk.members)]
                values, places = padding.real_rows(values) if row else (values, members)
                if field not in results:  # of two threads that get here together, `setdefault` picks one
                    length = len(inputs[is_row.index(True)]) if row else len(chosen)
                    results.setdefault(field, np.zeros((length, *values.shape[1:]), values.dtype))
                results[field][places] = values
            return jax.tree.structure(found)

        structure = in_threads(run_chunk, chunks)[0]
        result: Result = jax.tree.unflatten(structure, [results[field] for field in range(len(results))])
        return result

    def plan(self, given: Given, shared: Any, counts: NDArray[Any], devices: Devices) -> list[Chunk]:
        """The chunks in which these devices run problems like the `given` ones, with these row counts."""
        inputs, is_row = jax.tree.leaves(given), _row_flags(given, self.row_inputs)
        sized = [array for array, row in zip(inputs, is_row, strict=True) if row] or inputs
        width = max(prod(array.shape[1:]) for array in sized)
        needs = Footprint(
            width, self.cost, self.fewest_rows, self.bits, bool(self.row_outputs), self.rounds > 0
        )

        def measure(chunk: Chunk) -> int:
            return memory_bytes(self.compiled_for(given, shared, chunk, devices))

        return list(plan_chunks(counts, needs, devices, usable_cores(), measure))

    def compiled_for(self, given: Given, shared: Any, chunk: Chunk, devices: Devices) -> Compiled:
        """The code that runs a chunk of problems like the `given` ones."""

        def tiled(path: Any, array: NDArray[Any]) -> jax.ShapeDtypeStruct:
            rows = [chunk.rows] if _is_named(path, self.row_inputs) else []
            kind = f"float{self.bits}" if rows or array.dtype.kind == "f" else array.dtype
            return jax.ShapeDtypeStruct((chunk.tiles, chunk.tile, *rows, *array.shape[1:]), kind)

        with full_precision(self.bits):
            arguments = jax.tree.map_with_path(tiled, given), shared, np.int32(chunk.used)
            return compiled(call_kernel, self, arguments, devices)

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


def compile_side_by_side(
    kernels: Sequence[Kernel[Given, Any]], given: Given, shared: Any, device: str
) -> None:
    """Compiles kernels without row fields that will run one after another on problems like the `given` ones.

    One compilation alone leaves cores idle. This does nothing for a GPU, whose shapes depend on each batch.
    """
    devices = find_devices(device)

    def prepare(kernel: Kernel[Given, Any]) -> None:
        [chunk] = kernel.plan(given, shared, np.zeros(1, int), devices)
        kernel.compiled_for(given, shared, chunk, devices)

    if devices[0].platform == "cpu":
        with unwatched():
            in_threads(prepare, kernels)


def take_each(value: Given, index: NDArray[Any] | slice) -> Given:
    """A NamedTuple of host arrays, with `index` applied to the first axis of each."""
    taken: Given = jax.tree.map(lambda field: field[index], value)
    return taken


def concatenate_each(values: Sequence[Given]) -> Given:
    """NamedTuples of host arrays, joined field by field along the first axis."""
    joined: Given = jax.tree.map(lambda *fields: np.concatenate(fields), *values)
    return joined


def _row_flags(fields: Any, names: tuple[str, ...]) -> list[bool]:
    """Whether each array of a nested NamedTuple lies in a field with one of these names."""
    return [_is_named(path, names) for path, _ in jax.tree.leaves_with_path(fields)]


def _is_named(path: Any, names: tuple[str, ...]) -> bool:
    return any(getattr(key, "name", None) in names for key in path)
