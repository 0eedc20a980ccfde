"""Tells the format of an identification file from its content."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.formats.hdf5 import is_hdf5
from o18jax.formats.ids import comet, fragpipe, idxml, maxquant, mzidentml, mztab, pepxml, plain, sage
from o18jax.formats.ids.matches import Match, collect
from o18jax.formats.table import header_names
from o18jax.formats.text import text_head, xml_root

Reader = Callable[[Path], Iterator[Match]]

_BY_ROOT: dict[str, tuple[str, Reader]] = {
    "idxml": ("idXML", idxml.read),
    "mzidentml": ("mzIdentML", mzidentml.read),
    "msms_pipeline_analysis": ("pepXML", pepxml.read),
}
_BY_COLUMNS: list[tuple[set[str], str, Reader]] = [
    (maxquant.SIGNATURE, "MaxQuant", maxquant.read),
    (sage.SIGNATURE, "Sage", sage.read),
    (fragpipe.SIGNATURE, "FragPipe", fragpipe.read),
    (comet.SIGNATURE, "Comet", comet.read),
]
_KNOWN = "Give mzIdentML, pepXML, mzTab, idXML, a MaxQuant, Sage, FragPipe or Comet table, or a plain list."


def read_identifications(
    path: Path, max_q: float | None = None, default_charge: int | None = None
) -> Identifications:
    """`default_charge` serves a plain list that gives none."""
    source, reader = _detect(path, default_charge)
    return collect(reader(path), path, source, max_q)


def _detect(path: Path, default_charge: int | None) -> tuple[str, Reader]:
    if root := xml_root(path):
        if root.lower() not in _BY_ROOT:
            raise InputError(f"{path}: this XML file holds <{root}>, not identifications. {_KNOWN}")
        return _BY_ROOT[root.lower()]
    if is_hdf5(path):
        raise InputError(f"{path}: this is an HDF5 file, not identifications. {_KNOWN}")
    if re.search(r"(?m)^(MTD\tmzTab-|PSH\t)", text_head(path)):
        return "mzTab", mztab.read
    known = [*plain.FIELDS.values(), *(signature for signature, _, _ in _BY_COLUMNS)]
    names = header_names(path, (name for group in known for name in group))
    for signature, source, reader in _BY_COLUMNS:
        if signature <= names:
            return source, reader
    return "plain list", partial(plain.read, default_charge=default_charge)
