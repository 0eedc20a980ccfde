"""One column of a table as an HDF5 dataset that grows.

Short text is stored at a fixed width, which is read and written as fast as numbers are. HDF5 keeps text of
variable length on a heap, and visits that for every cell.
"""

from functools import cached_property, reduce
from operator import and_
from typing import Self

import h5py
import numpy as np

from o18jax.data.tables import Column, blank_column, few_objects, text_column, widen
from o18jax.formats.hdf5_chunks import HEAP_REFERENCE, PlainChunks

_CHUNK_BYTES = (1 << 12, 1 << 19)  # small files stay small, and large ones take few reads
_WIDTHS = (1, 8, 24, 64)  # bytes of text


class StoredColumn:
    def __init__(self, group: h5py.Group, name: str, descriptor: int | None) -> None:
        self._group, self._name, self._descriptor, self.dataset = group, name, descriptor, group[name]
        self.kind = self.dataset.dtype

    @classmethod
    def create(cls, group: h5py.Group, name: str, like: Column, descriptor: int | None) -> Self:
        """`like` is as `encoded` gives it."""
        _create(group, name, like)
        return cls(group, name, descriptor)

    @cached_property
    def _chunks(self) -> PlainChunks | None:
        return PlainChunks.of(self.dataset, self._descriptor)

    def lengthen(self, rows: int, *width: int) -> None:
        self.dataset.resize((rows, *(width or self.dataset.shape[1:])))
        vars(self).pop("_chunks", None)

    def append(self, stored: Column, start: int) -> None:
        """The rows before `start` that it lacks are unknown, and so is the missing part of a row's width."""
        if _is_narrower(self.kind, stored.dtype):
            self.dataset = _widen_text(self._group, self._name, stored)
            self.kind = self.dataset.dtype
        if stored.ndim == 2:
            stored = widen(stored, max(self.dataset.shape[1], stored.shape[1]))
        self.lengthen(start + len(stored), *stored.shape[1:])
        if len(stored):
            self.dataset[start:] = _as_type(stored, self.kind)

    def read(self, rows: slice) -> Column:
        if self.kind.kind != "O":
            stored = self._chunks.read(rows, self.kind) if self._chunks else self.dataset[rows]
            return _decoded(stored) if self.kind.kind == "S" else np.asarray(stored)
        # Format 1 has all text on the heap, and most columns of bare clusters are empty.
        if self._chunks and not (lengths := self._chunks.read(rows, HEAP_REFERENCE)["length"]).any():
            return text_column([""]).repeat(len(lengths))
        return _decoded(self.dataset[rows])


def _as_type(values: Column, kind: np.dtype) -> Column:
    """h5py keeps the encoding of text in the type's metadata, which only a view is sure to take on."""
    converted = values.astype(kind, copy=False)
    return converted.view(kind) if kind.kind == "S" else converted


def _create(group: h5py.Group, name: str, like: Column) -> h5py.Dataset:
    shape = like.shape[1:]
    row_bytes = 8 * int(np.prod(shape))
    chunks = (max(int(np.clip(len(like) * row_bytes, *_CHUNK_BYTES)) // row_bytes, 1), *shape)
    if like.dtype.kind in "OS":
        options = {"dtype": h5py.string_dtype(length=None if like.dtype == object else like.itemsize)}
    else:
        options = {"dtype": like.dtype, "fillvalue": blank_column(1, like).flat[0]}
    return group.create_dataset(name, (0, *shape), maxshape=(None,) * like.ndim, chunks=chunks, **options)


def _is_narrower(present: np.dtype, needed: np.dtype) -> bool:
    return present.kind == "S" and (
        needed.kind == "O" or (needed.kind == "S" and present.itemsize < needed.itemsize)
    )


def _widen_text(group: h5py.Group, name: str, like: Column) -> h5py.Dataset:
    """A dataset keeps its type, so the text is copied. The columns keep their order."""
    order, earlier = list(group), group.pop(name)
    _create(group, name, like)
    group[name].resize(len(earlier), axis=0)
    for start in range(0, len(earlier), 1 << 16):
        rows = slice(start, start + (1 << 16))
        group[name][rows] = _as_type(earlier[rows], group[name].dtype)
    for later in order[order.index(name) + 1 :]:
        group[later] = group.pop(later)
    return group[name]


def encoded(values: Column) -> Column:
    """As it is stored: text as bytes, and anything else as it is."""
    if values.dtype != object:
        return values
    if few := few_objects(values):
        return encoded(few[0]).take(few[1])
    texts = values.tolist()
    if not (whole := "".join(texts)).isascii() or "\0" in whole:
        texts = [text.replace("\0", " ").encode(errors="replace") for text in texts]
    longest = max(map(len, texts), default=0)
    return np.array(texts, next((f"S{width}" for width in _WIDTHS if width >= longest), object))


def _decoded(stored: Column) -> Column:
    """Common values are found by comparing, and only the rest are decoded one by one."""
    is_words = stored.dtype.kind == "S" and stored.itemsize in _WIDTHS  # which compare faster as integers
    words = stored[:, None].view(f"u{min(stored.itemsize, 8)}") if is_words else stored[:, None]
    which, texts, left = np.full(len(stored), -1), list[bytes](), np.arange(len(stored))
    while len(left) and (same := reduce(and_, (word == word[0] for word in words.T))).mean() > 0.1:
        which[left[same]] = len(texts)
        texts.append(stored[left[0]])
        words, left = words[~same], left[~same]
    which[left] = len(texts) + np.arange(len(left))
    decoded = b"\0".join(texts + stored[left].tolist()).decode(errors="replace").split("\0")
    return np.array(decoded, object).take(which)
