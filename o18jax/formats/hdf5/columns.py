"""One column of a table as an HDF5 dataset that grows.

Text is stored at a fixed width, since text of variable length would have no checksum. A cell that is too long
for the greatest width goes into a dataset of its own, and the column holds that dataset's path.
"""

import hashlib
import re
from collections.abc import Iterator
from math import prod
from pathlib import Path

import h5py
import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.tables import Column, blank_column, is_constant, widen
from o18jax.formats.hdf5 import checksums
from o18jax.formats.hdf5.errors import damage_reported

LONG_TEXT = "long_text"  # the group of the cells that are too long for their columns
_LONG_TEXT_PATH = re.compile(rf"{LONG_TEXT}/[0-9a-f]{{32}}")
_WIDTHS = (1, 8, 24, 64, 256, 1024, 4096)  # bytes of text
_WIDEST_UNCOMPRESSED = 64
_CHUNK_BYTES = (1 << 12, 1 << 19)  # small files stay small, and large ones take few reads
_BULK_CHUNKS = 3  # a column whose first part fills so many chunks gets the filters CHECKED_IN_BULK
_PIECE_BYTES = 8 << 20  # how much of a long dataset is read or written at once


class StoredColumn:
    def __init__(self, group: h5py.Group, name: str, path: Path) -> None:
        self._group, self._name, self._path = group, name, path  # the path is for messages
        self.place = f"{group.name}/{name}".lstrip("/")
        with damage_reported(path, self.place):
            self.dataset = group[name]
            self.dtype: np.dtype = self.dataset.dtype
            self.shape: tuple[int, ...] = self.dataset.shape or ()

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def is_text(self) -> bool:
        return h5py.check_string_dtype(self.dtype) is not None

    def lengthen(self, rows: int, *width: int) -> None:
        self.shape = (rows, *(width or self.shape[1:]))
        self.dataset.resize(self.shape)

    def append(self, stored: Column, start: int) -> None:
        """Writes values from `encoded` at row `start`. Skipped rows, and missing widths, read as unknown."""
        if self.is_text and _storage_type(stored).itemsize > self.dtype.itemsize:
            self._widen_text(stored)
        if stored.ndim == 2:
            stored = widen(stored, max(self.shape[1], stored.shape[1]))
        self.lengthen(start + len(stored), *stored.shape[1:])
        for piece in self._pieces(0, len(stored)):
            self.dataset[start + piece.start : start + piece.stop] = _as_type(stored[piece], self.dtype)

    def read(self, rows: slice) -> Column:
        """Reads consecutive rows, with numbers in this machine's byte order and text as `str`."""
        start, stop, _ = rows.indices(len(self))
        if not self.is_text:
            return self.read_undecoded(rows)
        texts = np.empty(max(stop - start, 0), object)
        for piece in self._pieces(start, stop):
            texts[piece.start - start : piece.stop - start] = self._decoded(self.read_undecoded(piece))
        return texts

    def read_undecoded(self, rows: slice) -> Column:
        """Reads consecutive rows, and leaves text as bytes."""
        with damage_reported(self._path, self.place):
            values = np.asarray(self.dataset[rows])
            return values if self.is_text else values.astype(self.dtype.newbyteorder("="), copy=False)

    def take(self, rows: Column) -> Column:
        """Reads rows in any order, with repeats. Only one piece of the dataset is in memory at a time."""
        order = np.argsort(rows, kind="stable")
        ascending = rows[order]
        values = np.empty((len(rows), *self.shape[1:]), self.read(slice(0)).dtype)
        for piece in self._pieces(0, len(self)):
            within = slice(*np.searchsorted(ascending, [piece.start, piece.stop]))
            if len(wanted := ascending[within]):
                values[order[within]] = self.read(slice(wanted[0], wanted[-1] + 1))[wanted - wanted[0]]
        return values

    def _pieces(self, start: int, stop: int) -> Iterator[slice]:
        return pieces_of(start, stop, self.dtype.itemsize * prod(self.shape[1:]))

    def _decoded(self, stored: Column) -> list[str]:
        """The cells as text. If all are equal, as in many columns, the list holds that text only once."""
        cells = stored[:1] if is_constant(stored) else stored
        texts = [cell.decode("utf-8", "replace") for cell in cells.tolist()]
        if self.dtype.kind == "O" or self.dtype.itemsize > len(LONG_TEXT) + 32:
            long = {text: self._long_text(text) for text in set(texts) if _LONG_TEXT_PATH.fullmatch(text)}
            return [long.get(text, text) for text in texts]
        return texts

    def _long_text(self, place: str) -> str:
        with damage_reported(self._path, place):
            if place in self._group.file:
                return checksums.read_text(self._group.file[place])
        raise InputError(
            f"{self._path}: a cell of {self.place} stands for {place}, which is missing. "
            f"Copy the group {LONG_TEXT} along with the tables."
        )

    def _widen_text(self, stored: Column) -> None:
        """Copies the text to a dataset that is wide enough for `stored`. The columns keep their order."""
        order, earlier = list(self._group), self._group.pop(self._name)
        self.dataset = create_column(self._group, self._name, stored)
        self.dtype = self.dataset.dtype
        self.dataset.resize(self.shape)
        for piece in self._pieces(0, len(self)):
            self.dataset[piece] = _as_type(earlier[piece], self.dtype)
        for later in order[order.index(self._name) + 1 :]:
            self._group[later] = self._group.pop(later)


def pieces_of(start: int, stop: int, row_bytes: int) -> Iterator[slice]:
    """Cuts a range of rows into slices of a few megabytes."""
    step = max(_PIECE_BYTES // max(row_bytes, 1), 1)
    return (slice(first, min(first + step, stop)) for first in range(start, stop, step))


def encoded(values: Column, file: h5py.File) -> Column:
    """A column as it is stored: text becomes bytes, and its longest cells are moved into `file`."""
    if values.dtype != object:
        return values
    if len(values) > 1 and is_constant(values):
        return encoded(values[:1], file).repeat(len(values))
    texts = values.tolist()
    longest, joined = max(map(len, texts), default=0), "".join(texts)
    if longest <= _WIDEST_UNCOMPRESSED and joined.isascii() and "\0" not in joined:
        return np.array(texts, f"S{max(longest, 1)}")
    # As objects, short cells take no more memory for the sake of a long one.
    return np.array([_cell(text.replace("\0", " "), file) for text in texts], object)


def _cell(text: str, file: h5py.File) -> bytes:
    content = text.encode(errors="replace")
    if len(content) <= _WIDTHS[-1]:
        return content
    place = f"{LONG_TEXT}/{hashlib.sha256(content).hexdigest()[:32]}"
    if place not in file:
        checksums.write_text(file, place, text)
    return place.encode()


def _storage_type(stored: Column) -> np.dtype:
    if stored.dtype.kind not in "OS":
        return stored.dtype
    longest = stored.itemsize if stored.dtype.kind == "S" else max(map(len, stored.tolist()))
    text: np.dtype = h5py.string_dtype(length=next(width for width in _WIDTHS if width >= longest))
    return text


def _as_type(values: Column, kind: np.dtype) -> Column:
    """Converts values for h5py. A text's encoding is metadata of its type, which only a view takes on."""
    converted = values.astype(kind, copy=False)
    return converted.view(kind) if kind.kind == "S" else converted


def create_column(group: h5py.Group, name: str, stored: Column) -> h5py.Dataset:
    """Creates an empty, growing dataset that suits these values, which come from `encoded`."""
    kind, row_shape = _storage_type(stored), tuple(max(size, 1) for size in stored.shape[1:])
    row_bytes = kind.itemsize * prod(row_shape)
    chunk_rows = max(int(np.clip(len(stored) * row_bytes, *_CHUNK_BYTES)) // row_bytes, 1)
    if kind.itemsize > _WIDEST_UNCOMPRESSED:  # mostly padding
        chunk_rows, filters = _CHUNK_BYTES[1] // row_bytes, checksums.CHECKED_AND_COMPRESSED
    else:
        filters = checksums.CHECKED_IN_BULK if len(stored) >= _BULK_CHUNKS * chunk_rows else checksums.CHECKED
    return group.create_dataset(
        name,
        (0, *stored.shape[1:]),
        kind,
        maxshape=(None,) * stored.ndim,
        chunks=(chunk_rows, *row_shape),
        fillvalue=None if kind.kind == "S" else blank_column(1, stored.ravel())[0],
        **filters,
    )
