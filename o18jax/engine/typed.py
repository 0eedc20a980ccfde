"""Kernels from one NamedTuple of arrays to another, so that the type checker can follow a value through them.

On the host a field has the problems, or their rows, on its first axis. In the kernel the batch axis is last.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from o18jax.engine.batching import Arrays, Kernel, run_batched
from o18jax.engine.padding import Problems

AnyArray = Any  # NumPy's on the host, JAX's in a kernel
Result = TypeVar("Result")
Fields = TypeVar("Fields", bound=tuple[Any, ...])


class TypedKernel(NamedTuple, Generic[Result]):
    """`function(given, shared, options)` maps a `takes` to a `gives`. The rest is as for a `Kernel`."""

    function: Callable[[Any, Any, Any], Any]
    takes: type
    gives: Callable[..., Result]
    cost: int = 1
    fewest_rows: int = 1
    row_inputs: tuple[str, ...] = ()
    row_outputs: tuple[str, ...] = ()

    def run(
        self,
        given: Any,
        shared: Any,
        options: Any,
        device: str,
        offsets: NDArray[Any] | None = None,
        without: tuple[str, ...] = (),
    ) -> Result:
        """A field that is None stays so in the kernel. Those named in `without` come back as None."""
        columns = {name: values for name, values in given._asdict().items() if values is not None}
        rows = {name: columns.pop(name) for name in self.row_inputs if name in columns}
        kernel = Kernel(
            _call, (self.function, self.takes, options), self.cost, self.fewest_rows, self.row_outputs
        )
        found = run_batched(kernel, Problems(columns, rows, offsets), shared, device=device, without=without)
        return self.gives(**found, **dict.fromkeys(without))


def take_each(value: Fields, rows: NDArray[Any] | slice) -> Fields:
    return type(value)(*(field[rows] for field in value))


def concatenate_each(values: Sequence[Fields]) -> Fields:
    return type(values[0])(*(np.concatenate(fields) for fields in zip(*values, strict=True)))


def _call(arrays: Arrays, shared: Any, static: tuple[Any, Any, Any]) -> Arrays:
    function, takes, options = static
    return dict(function(takes(*map(arrays.get, takes._fields)), shared, options)._asdict())
