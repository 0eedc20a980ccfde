"""Reads a dataset's chunks straight from the file.

h5py runs one call at a time, whatever the file. Past it, clusters are read while results are being written.
"""

import os
from math import prod
from typing import Any, NamedTuple, Self

import h5py
import numpy as np

from o18jax.aligned import aligned_empty
from o18jax.data.tables import Column

HEAP_REFERENCE = np.dtype([("length", "<u4"), ("place", "V12")])  # what a chunk holds of variable-length text


def descriptor_of(file: h5py.File) -> int | None:
    """Of a file that was opened by its name."""
    return int(file.id.get_vfd_handle()) if file.driver == "sec2" else None


class PlainChunks(NamedTuple):
    descriptor: int
    shape: tuple[int, ...]  # of the dataset
    rows: int  # in each chunk
    places: list[int]  # of the chunks in the file

    @classmethod
    def of(cls, dataset: h5py.Dataset, descriptor: int | None) -> Self | None:
        """None unless all chunks are there, unfiltered, and hold whole rows as NumPy would lay them out."""
        chunks, kind = dataset.chunks, dataset.dtype
        readable = hasattr(os, "preadv") and hasattr(dataset.id, "chunk_iter")
        if descriptor is None or not (readable and chunks):
            return None
        if chunks[1:] != dataset.shape[1:] or dataset.id.get_create_plist().get_nfilters():
            return None
        if kind.kind != "O" and dataset.id.get_type() != h5py.h5t.py_create(kind):
            return None
        stored: list[Any] = []
        dataset.id.chunk_iter(stored.append)
        size = prod(chunks) * (HEAP_REFERENCE if kind.kind == "O" else kind).itemsize
        places = {chunk.chunk_offset[0]: chunk.byte_offset for chunk in stored if chunk.size == size}
        firsts = range(0, len(dataset), chunks[0])
        if not all(first in places for first in firsts):
            return None
        return cls(descriptor, dataset.shape, chunks[0], [places[first] for first in firsts])

    def read(self, rows: slice, kind: np.dtype) -> Column:
        start, stop, _ = rows.indices(self.shape[0])
        values = aligned_empty((max(stop - start, 0), *self.shape[1:]), kind)
        row_bytes, room = prod(self.shape[1:]) * kind.itemsize, values.reshape(-1).view(np.uint8)
        while len(room):
            chunk, skipped = divmod(start, self.rows)
            part, room = np.split(room, [(self.rows - skipped) * row_bytes])
            if os.preadv(self.descriptor, [part.data], self.places[chunk] + skipped * row_bytes) < len(part):
                raise OSError("a chunk ends beyond the file")
            start += self.rows - skipped
        return values
