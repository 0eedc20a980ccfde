"""Tables in an HDF5 file: a group for each, with a dataset for each column."""

from pathlib import Path

import h5py

from o18jax.data.errors import InputError
from o18jax.data.tables import Column, Table, row_count, take_rows
from o18jax.formats.hdf5.columns import StoredColumn, create_column, encoded
from o18jax.formats.hdf5.errors import damage_reported

ALL_ROWS = slice(None)
Rows = slice | Column  # consecutive rows, or row numbers


class TableFile:
    def __init__(self, file: h5py.File, path: Path) -> None:
        self.file, self.path = file, path  # the path is for messages
        self._whole: dict[str, Table] = {}  # tables that were written in one part need not be read back
        self._opened: dict[str, dict[str, StoredColumn]] = {}

    def rows(self, name: str) -> int:
        """The length of a table's columns. Its attribute `rows` is not read, since edits leave it stale."""
        return len(next(iter(self.columns(name).values()), ()))

    def append(self, name: str, table: Table) -> None:
        """Adds rows to a table. A column that a part lacks, or some of a column's width, reads as unknown."""
        if (group := self.file.get(name)) is None:
            group, self._whole[name] = self.file.create_group(name, track_order=True), table
        else:
            self._whole.pop(name, None)
        before, stored = self.rows(name), self.columns(name)
        count = before + row_count(table)
        group.attrs.modify("rows", count)
        for column, values in table.items():
            cells = encoded(values, self.file)
            if column not in stored:
                create_column(group, column, cells)
                stored[column] = StoredColumn(group, column, self.path)
            stored[column].append(cells, before)
        for column in stored.keys() - table.keys():
            stored[column].lengthen(count)

    def table(self, name: str, rows: Rows = ALL_ROWS, columns: tuple[str, ...] | None = None) -> Table:
        """Some rows of a table, with those of `columns` that it has. An absent table has no columns."""
        if (whole := self._whole.get(name)) is not None:
            return take_rows({column: whole[column] for column in columns or whole if column in whole}, rows)
        stored = self.columns(name)
        return {
            column: stored[column].read(rows) if isinstance(rows, slice) else stored[column].take(rows)
            for column in columns or stored
            if column in stored
        }

    def columns(self, name: str) -> dict[str, StoredColumn]:
        """A table's datasets. They stay open, since finding one takes longer than reading a thousand rows."""
        if name not in self._opened:
            with damage_reported(self.path, name):
                if name not in self.file:
                    return {}
                if not isinstance(group := self.file[name], h5py.Group):
                    raise InputError(
                        f"{self.path}: {name} is not a group. Store a table as one dataset for each column."
                    )
                names = [column for column in group if isinstance(group[column], h5py.Dataset)]
            self._opened[name] = {column: StoredColumn(group, column, self.path) for column in names}
        return self._opened[name]
