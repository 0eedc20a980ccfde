"""Columns of equal length, and ragged groups of rows. Text is held in arrays of objects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from o18jax.executor import in_threads

Column = NDArray[Any]
Table = dict[str, Column]


def text_column(values: Iterable[object]) -> Column:
    return np.fromiter(map(str, values), object)


def format_numbers(column: Column, style: str, unknown: str) -> list[str]:
    """The numbers as text in a `%` style such as ".7g", with `unknown` for those that are not finite."""
    values = tuple(np.where(np.isfinite(column), column, np.nan).tolist())
    return (f"%{style}\n" * len(values) % values).replace("nan", unknown).splitlines()


def blank_column(rows: int, like: Column) -> Column:
    """Unknown values of the same kind as `like`: empty text, NaN, or zero for counts."""
    blank = {"O": "", "f": np.nan}.get(like.dtype.kind, 0)
    return np.full((rows, *like.shape[1:]), blank, like.dtype)


def row_count(table: Table) -> int:
    return len(next(iter(table.values()), ()))


def are_equal(first: Table, second: Table) -> bool:
    """Whether two tables have the same columns with the same values, where NaN equals NaN."""
    return first.keys() == second.keys() and all(
        np.array_equal(column, second[name], equal_nan=column.dtype.kind == second[name].dtype.kind == "f")
        for name, column in first.items()
    )


def take_rows(table: Table, rows: Column | slice) -> Table:
    return {name: rows_of(column, rows) for name, column in table.items()}


def rows_of(column: Column, rows: Column | slice) -> Column:
    """`column[rows]`, by `take` where that is faster: for row numbers in a contiguous array."""
    if isinstance(rows, np.ndarray) and rows.dtype.kind == "i" and column.flags.c_contiguous:
        return column.take(rows, axis=0)
    return column[rows]


def concatenate_tables(tables: Sequence[Table]) -> Table:
    """Stacks tables. A column that one of them lacks, or has narrower, is filled with unknown values."""
    joined = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        widest = max((table[name] for table in tables if name in table), key=lambda column: column.shape[1:])
        parts = [table[name] if name in table else blank_column(row_count(table), widest) for table in tables]
        joined[name] = np.concatenate([widen(p, widest.shape[1]) if p.ndim == 2 else p for p in parts])
    return joined


def widen(column: Column, width: int) -> Column:
    """A column of two dimensions, padded with NaN to this width."""
    if column.shape[1] == width:
        return column
    return np.pad(column, ((0, 0), (0, width - column.shape[1])), constant_values=np.nan)


def offsets_from(counts: Column) -> Column:
    """Where each group starts if groups of these sizes lie end to end, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def expand_ranges(starts: Column, counts: Column) -> Column:
    """The integers of all ranges, end to end. Starts [3, 9] with counts [2, 1] give [3, 4, 9]."""
    offsets = offsets_from(counts)
    return np.asarray(np.repeat(starts - offsets[:-1], counts) + np.arange(offsets[-1]))


def group_numbers(*keys: Column) -> Column:
    """Numbers the distinct combinations of the keys in order of first appearance."""
    combined = np.zeros(len(keys[0]), int)
    for key in (key for key in keys if not is_constant(key)):
        if combined.max(initial=0) > len(combined):
            combined = np.unique(combined, return_inverse=True)[1]
        combined = combined * len(combined) + _codes(key)
    if not combined.any():
        return combined
    _, first, which = np.unique(combined, return_index=True, return_inverse=True)
    return np.asarray(np.argsort(np.argsort(first))[which])


def _codes(key: Column) -> Column:
    """A number below `len(key)` for each row, which is the same for rows with equal values."""
    if key.dtype != object:
        return np.asarray(np.unique(key, return_inverse=True, equal_nan=False)[1])
    texts = key.tolist()
    places = dict(zip(texts, range(len(texts)), strict=True))
    return np.fromiter(map(places.__getitem__, texts), int, len(texts))


def is_constant(column: Column) -> bool:
    return not len(column) or bool(column[0] == column[-1] and (column == column[:1]).all())


def is_among(column: Column | str, texts: Sequence[str]) -> Column:
    """Whether each row holds one of these texts. A single text stands for a column that a table lacks."""
    return np.isin(column, texts)


def distinct_rows(table: Table) -> tuple[Table, Column]:
    """The distinct rows in order of first appearance, and each row's index among them."""
    which = group_numbers(*table.values())
    return take_rows(table, np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))), which


def best_in_group(group: Column, score: Column) -> Column:
    """The row of greatest score in each group, in the order of the groups. Ties go to the first."""
    if (np.diff(group) > 0).all():  # each row is a group of its own
        return np.arange(len(group))
    order = np.lexsort((-score, group))
    return np.asarray(order[np.unique(group[order], return_index=True)[1]])


@dataclass(frozen=True)
class Ragged:
    """A table whose rows are grouped: group `i` has the rows from `offsets[i]` up to `offsets[i + 1]`."""

    offsets: Column
    rows: Table

    @classmethod
    def empty(cls, groups: int) -> Self:
        return cls(np.zeros(groups + 1, np.int64), {})

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        counts = np.concatenate([part.counts for part in parts])
        return cls(offsets_from(counts), concatenate_tables([part.rows for part in parts]))

    @classmethod
    def gather(cls, parts: Sequence[Self], groups: Column) -> Self:
        """`concatenate(parts).take(groups)` for distinct groups, with one copy of the rows instead of two."""
        counts = np.concatenate([part.counts for part in parts])
        offsets = offsets_from(counts[groups])
        starts = np.full(len(counts), offsets[-1])  # the other groups go beyond the end, and are cut off
        starts[groups] = offsets[:-1]
        room = int(offsets[-1] + counts.max(initial=0))
        owned = np.split(starts, np.cumsum([len(part.counts) for part in parts])[:-1])
        places = [expand_ranges(own, part.counts) for part, own in zip(parts, owned, strict=True)]
        empty = concatenate_tables([take_rows(part.rows, slice(0)) for part in parts])

        def joined(name: str) -> Column:
            column = np.empty((room, *empty[name].shape[1:]), empty[name].dtype)
            for part, own in zip(parts, places, strict=True):
                values = part.rows.get(name, blank_column(1, column))
                column[own] = widen(values, column.shape[1]) if values.ndim == 2 else values
            return column[: offsets[-1]]

        return cls(offsets, dict(zip(empty, in_threads(joined, list(empty)), strict=True)))

    @property
    def counts(self) -> Column:
        return np.diff(self.offsets)

    @property
    def owners(self) -> Column:
        """Each row's group."""
        return np.repeat(np.arange(len(self.offsets) - 1), self.counts)

    def group(self, index: int) -> Table:
        return take_rows(self.rows, slice(self.offsets[index], self.offsets[index + 1]))

    def take(self, groups: Column | slice) -> Self:
        """The chosen groups with their rows. A slice must have no step, and copies nothing."""
        if isinstance(groups, slice):
            start, stop, _ = groups.indices(len(self.offsets) - 1)
            offsets = self.offsets[start : stop + 1]
            return type(self)(offsets - offsets[0], take_rows(self.rows, slice(offsets[0], offsets[-1])))
        counts = self.counts[groups]
        rows = expand_ranges(self.offsets[groups], counts)
        return type(self)(offsets_from(counts), take_rows(self.rows, rows))

    def filter(self, keep: Column) -> Self:
        """All groups, each with only its rows for which `keep` is true."""
        return type(self)(offsets_from(keep)[self.offsets], take_rows(self.rows, keep))

    def reduce(self, operation: np.ufunc, values: Column, empty: float = 0.0) -> Column:
        """Reduces one value per row to one per group. A group without rows gets `empty`."""
        filled = self.counts > 0
        result = np.full((len(filled), *values.shape[1:]), empty)
        result[filled] = operation.reduceat(values, self.offsets[:-1][filled], dtype=float)
        return result
