"""Streams XML without ever loading anything that it points to."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lxml import etree

from o18jax.data.errors import InputError
from o18jax.formats.files import open_input
from o18jax.formats.limits import MAX_XML_DEPTH

Element = Any


def elements(path: Path, *names: str, opening: tuple[str, ...] = ()) -> Iterator[tuple[str, Element]]:
    """Yields each named element once it is whole, then frees it. Those in `opening` come as they start."""
    with open_input(path) as stream:
        tags = [f"{{*}}{name}" for name in (*names, *opening)]
        events = etree.iterparse(
            stream, ("start", "end"), tag=tags, resolve_entities=False, no_network=True, load_dtd=False
        )
        try:
            for event, element in events:
                name = element.tag.rpartition("}")[2]
                if (event == "start") == (name in opening):
                    yield name, element
                if event == "end":
                    element.clear()
                    while element.getprevious() is not None and element.getparent() is not None:
                        del element.getparent()[0]
        except etree.XMLSyntaxError as error:
            too_deep = f"nested more than {MAX_XML_DEPTH} deep"
            cause = too_deep if "depth" in error.msg else f"truncated or damaged ({error.msg})"
            raise InputError(f"{path}: the XML is {cause}. Export or copy the file again.") from None


def children(element: Element, name: str) -> list[Element]:
    return list(element.iterchildren(f"{{*}}{name}"))
