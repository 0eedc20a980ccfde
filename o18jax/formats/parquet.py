"""Parquet files. They are read as the cells that the table reader would find in text."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from o18jax.data.errors import InputError
from o18jax.data.tables import Table
from o18jax.formats.files import head_of
from o18jax.formats.limits import FREE_BYTES, MAX_TABLE_EXPANSION

_CELL_BYTES = 8  # at least


class Cells(NamedTuple):
    texts: dict[str, list[str]]  # by field; the items of a list are joined by `;`
    lists: dict[str, list[tuple[str, ...]]]  # by field, for the columns of lists


def is_parquet(path: Path) -> bool:
    return head_of(path, 4) == b"PAR1"


def column_names(path: Path) -> list[str]:
    with _opened(path) as file:
        return list(file.schema_arrow.names)


def read_columns(path: Path, places: Mapping[str, int]) -> Cells:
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
                cells.texts[field] = _as_text(table[names[at]])
            else:
                cells.texts[field], cells.lists[field] = list(map(";".join, lists)), lists
        return cells


def _as_lists(column: Any) -> list[tuple[str, ...]] | None:
    """The items in each row of a column of lists, or None for any other column."""
    import pyarrow as pa

    if not isinstance(column.type, pa.ListType | pa.LargeListType | pa.FixedSizeListType):
        return None
    return [tuple(str(item) for item in row or () if item is not None) for row in column.to_pylist()]


def _as_text(column: Any) -> list[str]:
    import pyarrow as pa

    return list(column.cast(pa.string()).fill_null("").to_pylist())


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        with parquet.ParquetFile(path) as file:
            yield file
    except (pa.ArrowException, OSError):
        raise InputError(
            f"{path}: the Parquet file is truncated, damaged or gzipped. Copy or export it again."
        ) from None


@contextmanager
def parquet_appender(path: Path) -> Iterator[Callable[[Table], None]]:
    """For parts with the same columns. Text is as it was read, and an unknown number is null."""
    import pyarrow as pa
    from pyarrow import parquet

    from o18jax.formats.arrow import as_arrow

    writer: Any = None

    def append(part: Table) -> None:
        nonlocal writer
        columns = [
            as_arrow(column, column == 0 if name == "charge" else None) for name, column in part.items()
        ]
        table = pa.Table.from_arrays(columns, list(part))
        texts = [name for name, column in part.items() if column.dtype == object]
        writer = writer or stack.enter_context(
            parquet.ParquetWriter(file, table.schema, use_dictionary=texts)
        )
        writer.write_table(table)

    with path.open("wb") as file, ExitStack() as stack:
        yield append
