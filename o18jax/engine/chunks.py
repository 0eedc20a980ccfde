"""Divides ragged problems into chunks of a few fixed shapes, and pads their arrays to those shapes.

A problem's padded shape follows from its own row count alone. So its result does not depend on the other
problems, and all jobs share a few compilations. A chunk is a stack of tiles, each small enough for a core's
cache. The CPU loops over only the tiles that hold problems, so a small job pays for little padding. On a GPU
the job is padded to the next of a few fixed sizes, up to what fills the card. Several devices each take an
equal part of every tile.
"""

from collections.abc import Callable, Iterator
from math import prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from o18jax.engine.devices import Devices, working_bytes

_ROW_BUCKETS = np.concatenate([[1], 6 * 2 ** np.arange(24)])
_MOST_TILES = 16
_CACHE_LINE_BITS = 512
_GPU_TILES = [4**power for power in range(3, 12)]
_GPU_TILES_IN_ROUNDS = 4  # so that a round with few problems left can skip most of the batch
_COST_MARGIN = 32  # by which a kernel's memory on a card may exceed what its `cost` suggests


class Chunk(NamedTuple):
    """The problems of one call of a compiled kernel, and the shape that they are padded to."""

    members: NDArray[Any]  # positions among the problems that are run, ascending
    tiles: int  # the tiles that there is room for
    tile: int  # the problems in each tile, on all devices together
    rows: int  # the rows of each problem

    @property
    def used(self) -> int:
        """The number of tiles that hold problems."""
        return max(-(-len(self.members) // self.tile), 1)


class Footprint(NamedTuple):
    """What decides how many of a kernel's problems fit into a chunk."""

    width: int  # the numbers in one row of the widest input
    cost: int  # working memory, as a multiple of that input
    fewest_rows: int = 1
    bits: int = 64
    has_row_outputs: bool = False
    has_rounds: bool = False


Measure = Callable[
    [Chunk], int
]  # the bytes on each device of the kernel as compiled for a chunk; 0 if unknown


def bucket_rows(counts: NDArray[Any], fewest: int = 1) -> NDArray[Any]:
    """The padded row count of each problem: 1, 6, 12, 24, 48..."""
    return np.asarray(_ROW_BUCKETS[np.searchsorted(_ROW_BUCKETS, np.maximum(counts, fewest))])


def plan_chunks(
    counts: NDArray[Any], needs: Footprint, devices: Devices, cores: int, measure: Measure
) -> Iterator[Chunk]:
    """The chunks for problems with these row counts.

    Even no problems make one chunk, so that a kernel's outputs have their shapes and types.
    """
    room = min(map(working_bytes, devices))
    for rows, members in _buckets(counts, needs.fewest_rows):
        estimate = 8 * rows * needs.width * needs.cost  # bytes for each problem
        if devices[0].platform == "cpu":
            yield from _cpu_chunks(members, rows, max(room // estimate, 2), needs, len(devices), cores)
        else:
            tiles = _GPU_TILES_IN_ROUNDS if needs.has_rounds else 1
            sizes = _gpu_sizes(room // (_COST_MARGIN * estimate * tiles))
            surely_fitting = Chunk(members, tiles, sizes[-1] * len(devices), rows)
            if surely_fitting.used > tiles and (taken := measure(surely_fitting)):
                sizes = _gpu_sizes(room * sizes[-1] // taken)
            yield from _gpu_chunks(members, rows, tiles, [size * len(devices) for size in sizes])


def _buckets(counts: NDArray[Any], fewest: int) -> list[tuple[int, NDArray[Any]]]:
    """Each padded row count that occurs, with the positions of its problems."""
    if not counts.any():
        return [(int(bucket_rows(np.zeros(1), fewest)[0]), np.arange(len(counts)))]
    buckets = bucket_rows(counts, fewest)
    # Problems without rows fit any shape, and deserve no compilation of their own.
    buckets[counts == 0] = buckets[counts > 0].min()
    return [(int(rows), np.flatnonzero(buckets == rows)) for rows in np.unique(buckets)]


def _cpu_chunks(
    members: NDArray[Any], rows: int, fitting: int, needs: Footprint, devices: int, cores: int
) -> Iterator[Chunk]:
    """Chunks with about `fitting` problems in a device's tile, short enough that every core gets one."""
    tile = _power_of_two_below(fitting)
    if fitting >= 64:  # at a power of two, all rows of an array would compete for the same few cache lines
        tile += _CACHE_LINE_BITS // needs.bits
    tile, tiles = tile * devices, min(needs.cost, _MOST_TILES)
    if rows > 1 and not needs.has_row_outputs:  # spare tiles cost little if the outputs are small
        tiles *= 4
    length = tile * int(np.clip(-(-len(members) // (cores * tile)), 1, tiles))
    for start in range(0, max(len(members), 1), length):
        yield Chunk(members[start : start + length], tiles, tile, rows)


def _gpu_sizes(fitting: int) -> list[int]:
    """The sizes of a card's tile, up to the largest power of two that fits. Each is compiled on its own."""
    largest = _power_of_two_below(max(fitting, 2))
    return [*(size for size in _GPU_TILES if size < largest), largest]


def _gpu_chunks(members: NDArray[Any], rows: int, tiles: int, sizes: list[int]) -> Iterator[Chunk]:
    """As few chunks as the largest tile allows, each with the smallest tile that holds its problems."""
    length = tiles * sizes[-1]
    for start in range(0, max(len(members), 1), length):
        own = members[start : start + length]
        yield Chunk(own, tiles, next(size for size in sizes if tiles * size >= len(own)), rows)


def _power_of_two_below(count: int) -> int:
    return 1 << (count.bit_length() - 1)


def as_index(ascending: NDArray[Any]) -> NDArray[Any] | slice:
    """Distinct ascending positions as a slice if they have no gaps, since NumPy copies a slice faster."""
    is_unbroken = len(ascending) and ascending[-1] - ascending[0] == len(ascending) - 1
    return slice(ascending[0], ascending[-1] + 1) if is_unbroken else ascending


class Padding:
    """Copies the arrays of one chunk's problems into tiles, and finds the real rows of its outputs."""

    def __init__(self, chunk: Chunk, problems: NDArray[Any], offsets: NDArray[Any] | None, bits: int) -> None:
        self._chunk, self._floats = chunk, f"float{bits}"
        # Spare places repeat a real problem, so that they never keep a loop running on their own.
        spare = chunk.used * chunk.tile - len(problems)
        is_full = len(problems) == chunk.tiles * chunk.tile and (np.diff(problems) == 1).all()
        self._unpadded = as_index(problems) if is_full else None  # such a chunk needs no copy
        self._problems = np.pad(problems, (0, spare), "edge") if len(problems) else problems
        if offsets is not None:
            rows = offsets[self._problems, None] + np.arange(chunk.rows)
            self._rows = rows.ravel()
            self._is_real = (rows < offsets[self._problems + 1, None]).ravel()

    def tile_problems(self, values: NDArray[Any]) -> NDArray[Any]:
        """An array [problem, ...] as [tile, problem, ...]."""
        kind = self._floats if values.dtype.kind == "f" else values.dtype.name
        if self._unpadded is None:
            flat = _gather(values, self._problems, self._chunk.tiles * self._chunk.tile, kind)
        else:
            flat = values[self._unpadded].astype(kind, copy=False)
        return flat.reshape(self._chunk.tiles, self._chunk.tile, *values.shape[1:])

    def tile_rows(self, values: NDArray[Any]) -> NDArray[Any]:
        """An array [row, ...] as [tile, problem, row, ...], with NaN after each problem's last row."""
        places = self._chunk.tiles, self._chunk.tile, self._chunk.rows
        flat = _gather(values, self._rows, prod(places), self._floats)
        flat[np.flatnonzero(~self._is_real)] = np.nan
        return flat.reshape(*places, *values.shape[1:])

    def real_rows(self, values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """The rows of an output [problem, row, ...] that are no padding, and their places among all rows."""
        real = np.flatnonzero(self._is_real[: len(values) * self._chunk.rows])
        return values.reshape(-1, *values.shape[2:]).take(real, axis=0), self._rows[real]


def _gather(values: NDArray[Any], index: NDArray[Any], length: int, kind: str) -> NDArray[Any]:
    """An array of `length` rows that starts with `values[index]`, and is zero after them."""
    gathered = np.zeros((length, *values.shape[1:]), kind)
    if not len(values):
        return gathered
    if values.flags.c_contiguous and values.dtype == kind:  # otherwise `take` would copy all of `values`
        values.take(index, axis=0, out=gathered[: len(index)], mode="clip")
    else:
        gathered[: len(index)] = values[np.minimum(index, len(values) - 1)]
    return gathered
