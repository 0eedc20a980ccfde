"""Rewrites a valid mzML that OpenMS cannot read in an encoding that it can, or finds the file's fault."""

import base64
import binascii
import zlib
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from o18jax.data.errors import InputError
from o18jax.data.tables import Column
from o18jax.formats.files import open_input

Element = Any

_CONTAINERS = ("mzML", "run", "spectrumList")  # too large for memory, so they are copied child by child
_PEAK_ARRAYS = {"MS:1000514", "MS:1000515"}
# OpenMS tells arrays by their names, and all else by accession.
_ARRAY_NAMES = {"MS:1000514": "m/z array", "MS:1000515": "intensity array"} | dict.fromkeys(
    (f"MS:100{number}" for number in (2477, 2816, 2893, 3006, 3007, 3008, 3153)), "ion mobility array"
)
_TYPES = {
    "MS:1000519": "<i4",
    "MS:1000522": "<i8",
    "MS:1000521": "<f4",
    "MS:1000523": "<f8",
    "MS:1000520": "<f2",
}
_PLAIN, _ZLIB, _FLOAT64 = "MS:1000576", "MS:1000574", "MS:1000523"
_PACKINGS = {_PLAIN, _ZLIB, "MS:1003088"}  # the last is zlib, after the low bits were zeroed
_UNSUPPORTED = {"MS:1003089": "delta prediction", "MS:1003090": "linear prediction", "MS:100378": "zstd"}
_NUMPRESS = "MS:100231"


def transcode(path: Path, target: Path) -> None:
    with (
        open_input(path) as stream,
        etree.xmlfile(str(target), encoding="utf-8") as out,
        ExitStack() as whole,
    ):
        out.write_declaration()
        groups, opened = dict[str, list[Element]](), list[ExitStack]()
        events = etree.iterparse(
            stream, ("start", "end"), resolve_entities=False, no_network=True, load_dtd=False, huge_tree=True
        )
        try:
            for event, element in events:
                name, parent = _name(element), element.getparent()
                if name in _CONTAINERS and event == "start":
                    opened.append(whole.enter_context(ExitStack()))
                    opened[-1].enter_context(out.element(element.tag, element.attrib, nsmap=element.nsmap))
                elif name in _CONTAINERS:
                    opened.pop().close()
                elif event == "end" and parent is not None and _name(parent) in _CONTAINERS:
                    if name != "chromatogramList":
                        _mend(element, groups, path)
                        out.write(element)
                    element.clear()
                    while element.getprevious() is not None:
                        del parent[0]
        except etree.XMLSyntaxError as error:
            raise InputError(
                f"{path}: the mzML is damaged ({error.msg}). Copy or convert it again."
            ) from None


def _name(element: Element) -> str:
    return str(element.tag.rpartition("}")[2])


def _mend(element: Element, groups: dict[str, list[Element]], path: Path) -> None:
    """Gives an element's terms their names, and rewrites its peak arrays as plain 64-bit floats."""
    for param in element.iter("{*}cvParam"):
        param.set("name", param.get("name") or _ARRAY_NAMES.get(param.get("accession"), ""))
    for group in element.iter("{*}referenceableParamGroup"):
        groups[group.get("id")] = [dict(param.attrib) for param in group.iterchildren("{*}cvParam")]
    for array in element.iter("{*}binaryDataArray"):
        own = [dict(param.attrib) for param in array.iterchildren("{*}cvParam")]
        shared = (
            groups.get(ref.get("ref"), []) for ref in array.iterchildren("{*}referenceableParamGroupRef")
        )
        terms = {param.get("accession", "") for params in (own, *shared) for param in params}
        where = f"{path}: the mzML's spectrum {element.get('id', '')[:80]!r}"
        for start, name in _UNSUPPORTED.items():
            if any(term.startswith(start) for term in terms):
                raise InputError(
                    f"{where} is compressed with {name}, which is not supported. Convert it with zlib."
                )
        if not terms & _PEAK_ARRAYS:
            continue
        if terms & _TYPES.keys() and terms & _PACKINGS and not any(_NUMPRESS in term for term in terms):
            length = array.get("arrayLength", element.get("defaultArrayLength", ""))
            _rewrite(array, _decoded(array, terms, length, where), *terms & _PEAK_ARRAYS)


def _decoded(array: Element, terms: set[str], length: str, where: str) -> Column:
    kind, packed = min(terms & _TYPES.keys()), terms & _PACKINGS != {_PLAIN}
    try:
        data = base64.b64decode(array.findtext("{*}binary") or "")
        values = np.frombuffer(zlib.decompress(data) if data and packed else data, _TYPES[kind])
    except (binascii.Error, zlib.error, ValueError):
        raise InputError(f"{where} has a damaged array. Copy or convert the file again.") from None
    if str(len(values)) != length.strip():
        raise InputError(
            f"{where} is damaged: it declares {length[:20]} peaks and holds {len(values)}. Convert it again."
        )
    return values


def _rewrite(array: Element, values: Column, *kinds: str) -> None:
    namespace = array.tag.removesuffix("binaryDataArray")
    text = base64.b64encode(values.astype("<f8").tobytes())
    array[:] = []
    array.set("encodedLength", str(len(text)))
    for term in (_FLOAT64, _PLAIN, *kinds):
        etree.SubElement(
            array, f"{namespace}cvParam", cvRef="MS", accession=term, name=_ARRAY_NAMES.get(term, "")
        )
    etree.SubElement(array, f"{namespace}binary").text = text
