"""Compact JSON that is safe inside a script element. Tables are formatted by column, for speed."""

import json
from collections.abc import Iterable, Iterator

from o18jax.data.tables import Column, format_numbers


def to_json(value: object, separator: str = ",") -> str:
    return json.dumps(value, separators=(separator, ":"), allow_nan=False).replace("<", r"\u003c")


def json_values(column: Column, style: str) -> list[str]:
    """Each value of a column as JSON. Floats are formatted by `style`, and are null unless finite."""
    if column.dtype.kind == "f":
        return format_numbers(column, style, "null")
    return to_json(column.tolist(), "\n")[1:-1].splitlines()  # JSON escapes the line breaks within a value


def json_records(columns: Iterable[list[str]]) -> Iterator[str]:
    """A JSON array for each row, from columns of JSON values."""
    return (f"[{','.join(row)}]" for row in zip(*columns, strict=True))
