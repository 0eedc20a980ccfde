"""Arrays that start on a multiple of 64 bytes, which lets JAX read them without a copy."""

from math import prod
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray


def aligned_empty(shape: tuple[int, ...], kind: DTypeLike) -> NDArray[Any]:
    size = prod(shape) * np.dtype(kind).itemsize
    room = np.empty(size + 64, np.uint8)
    return room[-room.ctypes.data % 64 :][:size].view(kind).reshape(shape)


def aligned_copy(values: NDArray[Any]) -> NDArray[Any]:
    copy = aligned_empty(values.shape, values.dtype)
    copy[...] = values
    return copy
