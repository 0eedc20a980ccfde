"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

_DASHES = ("-", "\u2013", "\u2014")
_MISSING = {"", ".", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", "nd", "n.d.", *_DASHES}
_GROUPING = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "'": " ", "\u2019": " "})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)  # 1,234 is over a thousand, or just above one
_GROUPED = {
    point: re.compile(rf"[+-]?[1-9]\d{{0,2}}([ {group}]\d{{2,3}})*[ {group}]\d{{3}}([{point}]\d*)?", re.ASCII)
    for point, group in (".,", ",.")
}


def _read(text: str, point: str) -> float | None:
    """The number in a text whose decimal mark is `point`, or None if it cannot be read so."""
    if _GROUPED[point].fullmatch(text):
        text = re.sub(r"[ ,]" if point == "." else r"[ .]", "", text)
    elif point == "," and "." in text:
        return None
    text = text.replace(point, ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Which of `.` and `,` some cell can only be using as its decimal mark."""
    marks = set[str]()
    for cell in cells:
        if ("." in cell and "." not in marks) or ("," in cell and "," not in marks):
            readable = [point for point in ".," if _read(cell.translate(_GROUPING), point) is not None]
            marks.update(readable if len(readable) == 1 else ())
    return marks


def parse_number(cell: str, marks: set[str]) -> float:
    """The number in a cell, or NaN for a missing value. `marks` come from `decimal_marks`.

    The message of a ValueError is worded to follow the cell, as in "'soon' is not a number".
    """
    text = cell.translate(_GROUPING).strip()
    if text.lower() in _MISSING:
        return float("nan")
    if _EITHER.fullmatch(text):
        if len(marks) != 1 and ("," in text or marks):
            raise ValueError(
                "may have a decimal mark or a thousands mark; save the numbers without thousands marks"
            )
        value = _read(text, next(iter(marks), "."))
    else:
        value = next((v for point in ".," if (v := _read(text, point)) is not None), None)
    if value is None or abs(value) == float("inf"):
        raise ValueError("is not a number; correct it or leave it empty")
    return value
