"""Tells the format of an identification file from its content."""

import re
from collections.abc import Callable, Iterator
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.formats.files import check_unpacked
from o18jax.formats.hdf5 import is_hdf5
from o18jax.formats.ids import (
    comet,
    diann,
    discoverer,
    fragpipe,
    idxml,
    maxquant,
    metamorpheus,
    mzidentml,
    mztab,
    pepxml,
    percolator,
    plain,
    psm_utils,
    sage,
)
from o18jax.formats.ids.collect import PLAIN_LIST, collect
from o18jax.formats.ids.matches import Listing, Match
from o18jax.formats.table import header_names
from o18jax.formats.text import text_head, xml_root

_BY_ROOT: dict[str, tuple[str, Callable[[Path], Iterator[Match]]]] = {
    "idxml": ("idXML", idxml.read),
    "mzidentml": ("mzIdentML", mzidentml.read),
    "msms_pipeline_analysis": ("pepXML", pepxml.read),
}
# The first entry whose columns a table has (spelt as by `plain_name`) is its format. `a|b` means either.
_BY_COLUMNS: list[tuple[str, str, Callable[[Path], Listing]]] = [
    ("rawfile modifiedsequence retentiontime", "MaxQuant", maxquant.read),
    ("specid label scannr", "Percolator input", percolator.refuse_input),
    ("psmid qvalue proteinids", "Percolator", percolator.read),
    ("peptide scannr label|calcmass", "Sage", sage.read),
    ("spectrum peptide assignedmodifications", "FragPipe", fragpipe.read),
    ("scannum peptide modificationinfo", "MSFragger", fragpipe.read_msfragger),
    ("scan proteinid spectrumprecursormz|percolatorqvalue|tdcqvalue", "Crux", comet.read),
    ("scan deltacn spscore", "Comet", comet.read),
    ("basesequence fullsequence", "MetaMorpheus", metamorpheus.read),
    (
        "modifiedsequence precursorcharge qvalue rt precursorid|strippedsequence|proteinids",
        "DIA-NN",
        diann.read,
    ),
    ("peptidoform spectrumid", "psm_utils", psm_utils.read),
    (
        "annotatedsequence|sequence modifications firstscan|masterproteinaccessions|mzda|mzinda",
        "Proteome Discoverer",
        discoverer.read,
    ),
]
_KNOWN = "Give mzIdentML, pepXML, mzTab, idXML, a search engine's table of matches, or a plain list."


def read_identifications(
    path: Path, max_q: float | None = None, default_charge: int | None = None
) -> Identifications:
    """The confident matches of a file in any format. `default_charge` serves a plain list without charges."""
    check_unpacked(path)
    source, listing = _read(path, default_charge)
    return collect(listing, path, source, max_q)


def _read(path: Path, default_charge: int | None) -> tuple[str, Listing]:
    """The name of the file's format, and the file's matches before any screening."""
    if root := xml_root(path):
        if root.lower() not in _BY_ROOT:
            raise InputError(f"{path}: this XML file holds <{root}>, not identifications. {_KNOWN}")
        source, read_xml = _BY_ROOT[root.lower()]
        return source, Listing(read_xml(path))
    if is_hdf5(path):
        raise InputError(f"{path}: this is an HDF5 file, not identifications. {_KNOWN}")
    if re.search(r"(?m)^(MTD\tmzTab-|PSH\t)", text_head(path)):
        return "mzTab", mztab.read(path)
    known = [*plain.FIELDS.values(), *(re.split("[ |]", signature) for signature, _, _ in _BY_COLUMNS)]
    names = header_names(path, (name for group in known for name in group))
    for signature, source, reader in _BY_COLUMNS:
        if all(names & set(choices.split("|")) for choices in signature.split()):
            return source, reader(path)
    return PLAIN_LIST, plain.read(path, default_charge)
