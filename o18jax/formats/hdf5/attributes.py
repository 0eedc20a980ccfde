"""Text attributes that scripts read as `str`, and that o18jax reads with a checksum.

h5py gives a `str` only for text of variable length. HDF5 keeps such text on a heap without a checksum, and
can loop for ever over a damaged heap. So a group also holds its text attributes in a checksummed dataset, and
that copy is read for each attribute that is still the one that o18jax wrote.

Such an attribute is known by its type, which declares padding with spaces. Padding means nothing at a
variable length, and an attribute that a user assigns gets the usual type, so the user's value wins.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from o18jax.formats.hdf5.checksums import read_text, write_text
from o18jax.formats.hdf5.errors import damage_reported

_COPIES = "checked_attributes"
_MARK = h5py.h5t.STR_SPACEPAD


def write_text_attributes(group: h5py.Group, texts: Mapping[str, str]) -> None:
    """Writes all of a group's text attributes, which can be done only once."""
    marked = h5py.h5t.py_create(h5py.string_dtype(), logical=True).copy()
    marked.set_strpad(_MARK)
    for name, text in texts.items():
        storable = text.replace("\0", " ").encode(errors="replace")
        group.attrs.create(name, storable, dtype=h5py.Datatype(marked))
    write_text(group, _COPIES, json.dumps(texts))


def read_attribute(group: h5py.Group, name: str, path: Path) -> Any:
    """An attribute as a plain Python value, or None if it is absent. Text is `str`, however it is stored."""
    with damage_reported(path, f"the attribute {name}"):
        if name not in group.attrs:
            return None
        if _is_marked(group.attrs.get_id(name).get_type()) and _COPIES in group:
            return json.loads(read_text(group[_COPIES]))[name]
        values = np.asarray(group.attrs[name])
    value = values.item() if values.size == 1 else values.tolist()  # R writes a scalar as an array of one
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _is_marked(kind: h5py.h5t.TypeID) -> bool:
    return isinstance(kind, h5py.h5t.TypeStringID) and kind.is_variable_str() and kind.get_strpad() == _MARK
