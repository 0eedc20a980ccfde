"""Lines of text, in whatever encoding the file was saved."""

import codecs
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from o18jax.data.errors import InputError
from o18jax.formats.files import head_of, open_input
from o18jax.formats.limits import MAX_LINE

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


# A file can be plain ASCII for megabytes before its first accented letter, which is then read as cp1252.
codecs.register_error("o18jax-windows", _as_windows)


class Encoding(NamedTuple):
    name: str
    certain: bool = True


def encoding_of(head: bytes) -> Encoding:
    """The encoding of a file that starts with these bytes, and whether it is more than a guess."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return Encoding(encoding)
    for place, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[place:200:2].count(0) > 0.7 * len(head[place:200:2]) > 0:
            return Encoding(encoding)
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(head)
    if 2 * text.count("\ufffd") <= len(re.findall(r"[^\0-\x7f]", text)):  # a stray byte changes nothing
        return Encoding("utf-8")
    # Only a run of non-ASCII bytes is worth a guess. Western text has its accented letters one by one.
    if re.search(rb"[\x80-\xff]{4}", head) and (guess := from_bytes(head).best()):
        return Encoding(guess.encoding, certain=False)
    return Encoding("cp1252")


def text_head(path: Path) -> str:
    """The first 64 KB of a file, as text."""
    head = head_of(path)
    return head.decode(encoding_of(head).name, "replace")


def read_lines(path: Path) -> Iterator[str]:
    encoding = encoding_of(head_of(path)).name
    with io.TextIOWrapper(open_input(path), encoding, "o18jax-windows") as stream:
        while line := stream.readline(MAX_LINE):
            if len(line) == MAX_LINE:
                raise InputError(f"{path}: a line is over {MAX_LINE:,} characters long. This is not a table.")
            yield line


def xml_root(path: Path) -> str | None:
    """The name of the root element, if the file is XML."""
    head = re.sub(r"(?s)<\?.*?(?:\?>|$)|<!--.*?(?:-->|$)", "", whole := text_head(path)).lstrip()
    if head.startswith("<!") or (not head and whole.lstrip().startswith("<")):
        raise InputError(
            f"{path}: the XML has a DOCTYPE, entities or no element near its start. No supported format "
            "needs those, and they are never loaded: remove them, or export the file again."
        )
    root = re.match(r"<(?:[\w.-]+:)?([\w.-]+)(?:[\s>/]|$)", head)
    return root[1] if root else None
