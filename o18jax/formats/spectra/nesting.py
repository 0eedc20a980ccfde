"""Follows how deep XML is nested, chunk by chunk, many times faster than a parser would."""

import re

import numpy as np

from o18jax.data.tables import Column

# Comments, CDATA and processing instructions may hold anything. The group is the start of one still open.
_UNPARSED = re.compile(rb"<!--.*?-->|<!\[CDATA\[.*?]]>|<\?.*?\?>|(<!--|<!\[CDATA\[|<\?).*", re.DOTALL)
_UP_TO_END = rb"""<(?:[^<>"']++|"[^<"]*+"|'[^<']*+')*+"""  # of a tag, whose quoted values may hold ">"
_TAG_START, _TAG = re.compile(_UP_TO_END), re.compile(_UP_TO_END + rb">")
_SHORT_TAG = 100  # bytes


class Nesting:
    def __init__(self) -> None:
        self.depth = 0  # how many elements are open
        self.deepest = 0  # the greatest depth so far; the root's depth is 1
        self.unfinished = b""  # the markup that the last chunk broke off in, shortened

    def feed(self, chunk: bytes) -> None:
        text = self._finished(self.unfinished + chunk)
        starts, ends = _places(text, "<"), _places(text, ">")
        if len(starts) != len(ends):  # a value or a text holds ">"
            spans = [(tag.start(), tag.end() - 1) for tag in _TAG.finditer(text)]
            starts, ends = np.array(spans, int).reshape(-1, 2).T
        if len(starts):
            is_slash = np.frombuffer(text, np.uint8) == ord("/")
            closing, empty = is_slash.take(starts + 1, mode="clip"), is_slash[ends - 1]
            depths = self.depth + np.cumsum(np.where(closing, -1, ~empty))
            self.depth, self.deepest = int(depths[-1]), max(self.deepest, int((depths + empty).max()))

    def _finished(self, text: bytes) -> bytes:
        """The text without unparsed sections, and without unfinished markup, which is kept for later."""
        self.unfinished = b""
        if b"!" in text or b"?" in text:
            text = _UNPARSED.sub(self._skip, text)
        if self.unfinished or not (last := _TAG_START.match(text, max(text.rfind(b"<"), 0))):
            return text
        after = text[last.end() : last.end() + 1]
        if after == b">":
            return text
        tag = text[last.start() :]
        # Of a long tag, only its kind matters, and an open quote or a slash at its end.
        self.unfinished = tag if len(tag) < _SHORT_TAG else tag[:2] + (after or b"/" * tag.endswith(b"/"))
        return text[: last.start()]

    def _skip(self, section: re.Match[bytes]) -> bytes:
        if opening := section[1]:
            self.unfinished = opening + section[0][len(opening) :][-2:]  # its end may have begun
        return b""


def _places(text: bytes, character: str) -> Column:
    return np.flatnonzero(np.frombuffer(text, np.uint8) == ord(character))
