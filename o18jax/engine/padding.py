"""From ragged problems to padded tiles, and back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from o18jax.aligned import aligned_empty

HostArrays = dict[str, NDArray[Any]]
Index = NDArray[Any] | slice


@dataclass(frozen=True)
class Problems:
    """Problem `i` has row `i` of each of `columns`, and rows `offsets[i]:offsets[i + 1]` of `rows`."""

    columns: Mapping[str, NDArray[Any]]
    rows: Mapping[str, NDArray[Any]] = field(default_factory=dict)
    offsets: NDArray[Any] | None = None

    @property
    def count(self) -> int:
        return len(next(iter(self.columns.values()))) if self.offsets is None else len(self.offsets) - 1

    def with_columns(self, **more: NDArray[Any]) -> "Problems":
        return Problems({**self.columns, **more}, self.rows, self.offsets)


class Chunk(NamedTuple):
    members: NDArray[Any]
    tiles: int  # that there is room for
    tile: int  # problems in each
    rows: int

    @property
    def used(self) -> int:
        return max(-(-len(self.members) // self.tile), 1)


def pad(problems: Problems, members: NDArray[Any], chunk: Chunk, floats: str) -> tuple[HostArrays, Index]:
    """The arrays [tile, problem, ...], and where each of their rows came from (-1 for padding)."""
    # Spare places repeat real problems, so that they never keep a loop running on their own.
    spare = np.full(chunk.used * chunk.tile - len(members), members[-1] if len(members) else 0)
    members, tiles = np.concatenate([members, spare]), (chunk.tiles, chunk.tile)
    index = slice(members[0], members[-1] + 1) if (np.diff(members) == 1).all() else members
    arrays = {
        name: _gather(column, index, tiles, floats if column.dtype.kind == "f" else column.dtype.name)
        for name, column in problems.columns.items()
    }
    row_index = _row_index(problems, members, chunk.rows)
    padding = () if isinstance(row_index, slice) else np.flatnonzero(row_index < 0)
    for name, rows in problems.rows.items():
        arrays[name] = _gather(rows, row_index, (*tiles, chunk.rows), floats)
        if len(padding):
            arrays[name].reshape(-1, *rows.shape[1:])[padding] = np.nan
    return arrays, row_index


def _row_index(problems: Problems, members: NDArray[Any], rows: int) -> Index:
    if problems.offsets is None or not problems.count:
        return np.broadcast_to(-1, (len(members), rows))
    starts, ends = problems.offsets[members], problems.offsets[members + 1]
    if (starts[1:] == ends[:-1]).all() and (ends - starts == rows).all():
        return slice(starts[0], ends[-1])
    index = starts[:, None] + np.arange(rows)
    return np.where(index < ends[:, None], index, -1)


def _gather(array: NDArray[Any], index: Index, places: tuple[int, ...], kind: str) -> NDArray[Any]:
    """The indexed rows, in the first of so many places. The others are never read."""
    if isinstance(index, slice) and len(array[index]) == prod(places) and array.dtype == kind:
        return array[index].reshape(places + array.shape[1:])
    flat = aligned_empty((prod(places), *array.shape[1:]), kind)
    if isinstance(index, slice):
        flat[: index.stop - index.start] = array[index]
    elif len(array) and array.flags.c_contiguous and array.dtype == kind:
        array.take(index.ravel(), axis=0, out=flat[: index.size], mode="clip")
    else:
        flat[: index.size] = array[index.ravel()] if len(array) else 0
    return flat.reshape(places + array.shape[1:])


def unpad(values: NDArray[Any], row_index: Index) -> tuple[NDArray[Any], Index]:
    if isinstance(row_index, slice):
        values = values.reshape(-1, *values.shape[2:])
        return values, slice(row_index.start, row_index.start + len(values))
    real = np.flatnonzero(row_index[: len(values)] >= 0)
    return values.reshape(-1, *values.shape[2:]).take(real, axis=0), row_index.take(real)
