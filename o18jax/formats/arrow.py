"""Columns as Arrow arrays. They are built from their buffers, since `pyarrow.array` would import pandas."""

from typing import Any

import numpy as np
import pyarrow as pa

from o18jax.data.tables import Column, few_objects


def as_arrow(column: Column, unknown: Column | None = None) -> Any:
    """A float that is not finite is null, and so is what is `unknown`."""
    if column.dtype.kind in "OU":
        return _texts(column)
    if column.dtype.kind == "f":
        unknown = ~np.isfinite(column)
    valid = None if unknown is None else _bits(~unknown)
    values = _bits(column) if column.dtype == bool else pa.py_buffer(np.ascontiguousarray(column))
    return pa.Array.from_buffers(pa.from_numpy_dtype(column.dtype), len(column), [valid, values])


def _bits(flags: Column) -> Any:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))


def _texts(column: Column) -> Any:
    if column.dtype == object and (few := few_objects(column)):
        return _texts(few[0]).take(as_arrow(few[1]))
    texts = column.tolist()
    if (whole := "".join(texts)).isascii():
        data = whole.encode()
    else:
        data = b"".join(texts := [text.encode(errors="replace") for text in texts])
    offsets = np.append(0, np.fromiter(map(len, texts), np.int32, len(texts)).cumsum()).astype(np.int32)
    return pa.Array.from_buffers(pa.string(), len(texts), [None, pa.py_buffer(offsets), pa.py_buffer(data)])
