"""Tells a spectrum file's kind, and refuses what would exhaust or crash the parser."""

import base64
import binascii
import codecs
import html
import re
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.formats import limits
from o18jax.formats.files import head_of, open_input
from o18jax.formats.spectra.nesting import Nesting
from o18jax.formats.text import encoding_of, text_head, xml_root

_CHUNK = 1 << 16
_FEW_TAGS = 500
_VENDOR = (".raw", ".d", ".wiff", ".wiff2", ".baf", ".tdf", ".lcd", ".t2d")
CONVERT = "Convert it to mzML with ProteoWizard's msconvert, or for Thermo with ThermoRawFileParser."
_THERMO = b"\x01\xa1" + "Finnigan".encode("utf-16-le")
# Compressions that OpenMS might misread, and arrays without a name, which it would skip.
_UNKNOWN_TO_OPENMS = re.compile(rb'MS:100(?:308[89]|3090|378[0-5]|051[45]" name="")')
# An attribute's value that is negative, has eight digits or more, or hides behind character references.
_SUSPECT_NUMBER = re.compile(rb"""=\s*["']\s*(-\d+|\+?\d{8,}|[-+\d]*&#[^"']*)\s*["']""")
_TWO_NUMBERS = re.compile(r"(?m)^[ \t\"]*\d[\d.,eE+-]{0,30}[ \t;,\"]+-?\d[\d.,eE+-]{0,30}[ \t\r\"]*$")
_SIZES = (b"rrayLength", b"Count", b" count")
_ROOTS = {"mzML": "mzML", "indexedmzML": "mzML", "mzXML": "mzXML"}


def kind_of(path: Path) -> str:
    """A spectrum file's format, told from its content: `mzML`, `mzXML`, `raw` (Thermo) or `text`."""
    if path.is_file() and head_of(path, len(_THERMO)) == _THERMO:
        return "raw"
    if path.exists() and path.suffix.lower() in _VENDOR and (path.is_dir() or b"<" not in head_of(path, 8)):
        raise InputError(f"{path}: this is an instrument vendor's format. {CONVERT}")
    if root := xml_root(path):
        if root not in _ROOTS:
            raise InputError(
                f"{path}: this XML file holds <{root}>, not spectra. "
                "Give mzML or mzXML; identifications go after --ids."
            )
        return _ROOTS[root]
    head = text_head(path)
    if len(_TWO_NUMBERS.findall(head)) > head.count("\n") / 2:
        return "text"
    if head_of(path, 4) == b"\x89HDF":
        raise InputError(f"{path}: this is an HDF5 file, not spectra. Clusters go to `o18jax fit`.")
    raise InputError(f"{path}: this is not mzML, mzXML or two-column text. {CONVERT}")


def check_xml(path: Path) -> bool:
    """Refuses a truncated or oversized file without parsing it. Returns whether it needs `transcode`."""
    nesting, tail, text, unusual = Nesting(), b"", _LongText(path), False
    for chunk in _chunks(path):
        before_markup, has_markup, _ = chunk.partition(b"<")
        ends_a_tag = bool(nesting.unfinished) and b">" in chunk
        text.feed(before_markup)
        nesting.feed(chunk)
        if nesting.deepest > limits.MAX_XML_DEPTH:
            raise InputError(
                f"{path}: the XML is nested more than {limits.MAX_XML_DEPTH} deep. Convert the run again."
            )
        if has_markup or ends_a_tag:
            text = _LongText(path, chunk[chunk.rfind(b">") + 1 :])
            window = tail + _without_arrays(chunk)
            unusual = unusual or bool(_UNKNOWN_TO_OPENMS.search(window))
            _check_declared_sizes(path, window)
        else:
            window = tail + chunk
        tail = window[-200:]
    if not re.search(rb"</(\w+:)?(mzML|indexedmzML|mzXML)\s*>", tail) and nesting.depth > 0:
        raise InputError(
            f"{path}: the file is truncated: it ends before its closing tag. Copy or convert it again."
        )
    return unusual


def _chunks(path: Path) -> Iterator[bytes]:
    """The file's bytes, recoded if its encoding does not write markup in ASCII."""
    encoding = encoding_of(head_of(path)).name
    with open_input(path) as stream:
        chunks = iter(partial(stream.read, _CHUNK), b"")
        if encoding.startswith(("utf-16", "utf-32")):
            yield from (text.encode() for text in codecs.iterdecode(chunks, encoding, "replace"))
        else:
            yield from chunks


def _check_declared_sizes(path: Path, markup: bytes) -> None:
    for found in _SUSPECT_NUMBER.finditer(markup):
        if not markup[: found.start()].rstrip().endswith(_SIZES):
            continue
        try:
            size = float(html.unescape(found[1].decode()))
        except ValueError:
            continue  # the parser reports a size that is no number
        if not 0 <= size <= limits.MAX_ARRAY_LENGTH:
            raise InputError(
                f"{path}: it declares {size:,.0f} points or spectra, and the limit is "
                f"{limits.MAX_ARRAY_LENGTH:,}. The file is probably damaged: convert it again."
            )


def _without_arrays(chunk: bytes) -> bytes:
    """The chunk without the text of its arrays, which is most of a file and holds no markup."""
    parts = chunk.split(b"<", _FEW_TAGS)
    if len(parts) > _FEW_TAGS:
        return chunk
    return b"<".join([part[: part.rfind(b">") + 1 or None] if len(part) > 1000 else part for part in parts])


class _LongText:
    """Checks the size of an element's text that spans chunks. A zlib array is unpacked and discarded."""

    def __init__(self, path: Path, start: bytes = b"") -> None:
        self.path, self.pending, self.size, self.unpacked = path, start, len(start), 0
        self.inflater: zlib._Decompress | None = zlib.decompressobj()

    def feed(self, chunk: bytes) -> None:
        self.size += len(chunk)
        if self.size <= _CHUNK:  # too short to unpack beyond the limit, as most arrays are
            self.pending += chunk
        elif self.inflater:
            text = b"".join((self.pending + chunk).split())
            whole = len(text) // 4 * 4
            self.pending = text[whole:]
            try:
                data = base64.b64decode(text[:whole])
                while data and not self.inflater.eof:
                    self.unpacked += len(self.inflater.decompress(data, 1 << 20))
                    data = self.inflater.unconsumed_tail
            except (zlib.error, binascii.Error):
                self.inflater = None
        most_unpacked = limits.FREE_BYTES + limits.MAX_EXPANSION * self.size
        if self.size > limits.MAX_XML_TEXT or self.unpacked > most_unpacked:
            raise InputError(
                f"{self.path}: one array unpacks to far more than any spectrum holds, "
                "as a compression bomb does. Convert the run again."
            )
