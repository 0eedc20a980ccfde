"""Creates files and datasets in the forms that HDF5 checks when it reads them.

HDF5 has checksums for its own structures and for chunks. It has none for contiguous datasets, nor for the
heap that holds text of variable length, so nothing is stored only in those.
"""

from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import ArrayLike

# The first file format whose chunk indexes have checksums, as its superblock and object headers do.
_FILE_FORMAT = ("v110", "v110")

# A chunk that is zeroed together with its checksum passes Fletcher-32, but is no valid deflate stream.
# At level 0, deflate only copies.
CHECKED: dict[str, Any] = {"fletcher32": True, "compression": "gzip", "compression_opts": 0}
CHECKED_AND_COMPRESSED = CHECKED | {"compression_opts": 1}
# Fletcher-32 alone is twice as fast. It is enough for many chunks in a row, since a zeroed stretch that
# covers one chunk also damages the next.
CHECKED_IN_BULK: dict[str, Any] = {"fletcher32": True}


def create_file(raw: IO[bytes]) -> h5py.File:
    """Creates an HDF5 file in a Python file, so that a full disk raises OSError instead of aborting."""
    return h5py.File(raw, "w", libver=_FILE_FORMAT, rdcc_nbytes=0)


def write_small_array(group: h5py.Group, name: str, values: ArrayLike) -> None:
    """Stores an array of under 64 KB in its dataset's checksummed header, as a scalar has no chunks."""
    array, properties = np.asarray(values, order="C"), h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_layout(h5py.h5d.COMPACT)
    properties.set_obj_track_times(False)
    kind, space = h5py.h5t.py_create(array.dtype), h5py.h5s.create_simple(array.shape)
    h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, properties))[...] = array


def write_text(group: h5py.Group, name: str, text: str) -> None:
    """Stores one text of any length as a dataset of UTF-8 bytes."""
    content = np.frombuffer(text.encode(errors="replace"), np.uint8)
    group.create_dataset(name, data=content, **CHECKED_AND_COMPRESSED)


def read_text(dataset: h5py.Dataset) -> str:
    return np.asarray(dataset[()], np.uint8).tobytes().decode(errors="replace")
