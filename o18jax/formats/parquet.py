"""Reads Parquet files as the cells that a text table would have, and writes tables as Parquet."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from o18jax.data.errors import InputError
from o18jax.data.tables import Column, Table
from o18jax.formats.files import head_of
from o18jax.formats.limits import FREE_BYTES, MAX_TABLE_EXPANSION

_CELL_BYTES = 8  # the least memory that a cell takes once it is read


class Cells(NamedTuple):
    texts: dict[str, list[str]]  # by field; the items of a list are joined by `;`
    lists: dict[str, list[tuple[str, ...]]]  # by field, for the columns of lists


def is_parquet(path: Path) -> bool:
    return head_of(path, 4) == b"PAR1"


def column_names(path: Path) -> list[str]:
    with _opened(path) as file:
        return list(file.schema_arrow.names)


def read_columns(path: Path, places: Mapping[str, int]) -> Cells:
    """The cells of each field, where `places` gives the position of each field's column."""
    with _opened(path) as file:
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        size = sum(max(group.total_byte_size, _CELL_BYTES * group.num_rows * len(places)) for group in groups)
        if size > FREE_BYTES + MAX_TABLE_EXPANSION * path.stat().st_size:
            raise InputError(f"{path}: it unpacks to many times a real table's size. Save it as TSV.")
        names = file.schema_arrow.names
        table = file.read(list({names[at] for at in places.values()}))
        cells = Cells({}, {})
        for field, at in places.items():
            if (lists := _as_lists(table[names[at]])) is None:
                cells.texts[field] = table[names[at]].cast(pa.string()).fill_null("").to_pylist()
            else:
                cells.texts[field], cells.lists[field] = list(map(";".join, lists)), lists
        return cells


def _as_lists(column: Any) -> list[tuple[str, ...]] | None:
    """The items in each row of a column of lists, or None for any other column."""
    if not isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return None
    return [tuple(str(item) for item in row or () if item is not None) for row in column.to_pylist()]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with parquet.ParquetFile(path) as file:
            yield file
    except (pa.ArrowException, OSError):
        raise InputError(
            f"{path}: the Parquet file is truncated, damaged or gzipped. Copy or export it again."
        ) from None


def as_arrow(name: str, column: Column) -> Any:
    """An output column as an Arrow array. A float that is not finite is null, and so is a `charge` of 0."""
    if column.dtype.kind == "f":
        return pa.array(column, mask=~np.isfinite(column))
    if column.dtype.kind not in "OU":
        return pa.array(column, mask=column == 0 if name == "charge" else None)
    try:
        return pa.array(column.astype(object, copy=False), pa.string())
    except UnicodeEncodeError:  # a file's name may hold bytes that are not UTF-8
        return pa.array([text.encode(errors="replace") for text in column.tolist()], pa.string())


@contextmanager
def parquet_appender(path: Path) -> Iterator[Callable[[Table], None]]:
    """Creates a file, and gives a function that appends a table to it. All must have the same columns."""
    writer: Any = None

    def append(part: Table) -> None:
        nonlocal writer
        table = pa.table({name: as_arrow(name, column) for name, column in part.items()})
        texts = [name for name, column in part.items() if column.dtype == object]
        writer = writer or stack.enter_context(
            parquet.ParquetWriter(file, table.schema, use_dictionary=texts)
        )
        writer.write_table(table)

    with path.open("wb") as file, ExitStack() as stack:
        yield append
