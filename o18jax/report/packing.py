"""Tables as the page holds them: JSON by column, deflated, in base 64. `data.js` reads them.

In this form a user's text cannot be taken for markup, and a million rows take a few megabytes.
"""

import json
import zlib
from base64 import b64encode
from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column, Table, format_numbers, row_count, take_rows

# A q-value keeps all its digits, since rounding could take it across the limit of a finding.
_STYLES = {"mass": ".4f", "q": ".17g"} | dict.fromkeys(("rt", "start", "stop", "first", "last"), ".1f")
_QUICK = 2  # one of zlib's fast levels
_FEWEST_BYTES = 4  # of a row with measured numbers; rows that cannot fit at this size are never formatted


class Packed(NamedTuple):
    text: str
    rows: int  # how many of the table's rows it holds


def pack(table: Table) -> Packed:
    columns = ",".join(f"{json.dumps(name)}:{_as_json(name, column)}" for name, column in table.items())
    return Packed(b64encode(zlib.compress(f"{{{columns}}}".encode(), _QUICK)).decode(), row_count(table))


def pack_within(table: Table, room: int, groups: Column | None = None, least: int = 0) -> Packed:
    """Packs the first rows that fit in `room` bytes, but at least `least`.

    `groups` are ascending numbers. The rows that share one are kept or dropped together.
    """
    rows = min(row_count(table), room // _FEWEST_BYTES)
    while True:
        if groups is not None and rows < len(groups):
            rows = int(np.searchsorted(groups, groups[rows]))
        packed = pack(take_rows(table, slice(max(rows, least))))
        if len(packed.text) <= room or packed.rows <= least:
            return packed
        rows = int(0.97 * packed.rows * room / len(packed.text))


def _as_json(name: str, column: Column) -> str:
    """Numbers as a list, with three digits unless they count something. Texts as levels and their codes."""
    if column.dtype.kind == "f":
        whole = (np.isnan(column) | (column == column.round())).all()
        style = _STYLES.get(name, ".15g" if whole else ".3g")
        return f"[{','.join(format_numbers(column, style, 'null'))}]"
    if column.dtype.kind in "biu":
        return json.dumps((column * 1).tolist(), separators=(",", ":"))
    texts = column.tolist()
    code = {text: number for number, text in enumerate(dict.fromkeys(texts))}
    coded = {"levels": list(code), "codes": list(map(code.__getitem__, texts))}
    return json.dumps(coded, separators=(",", ":"))
