"""Columns of equal length, and ragged groups of rows. Text is held in arrays of objects."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from o18jax.executor import in_threads

Column = NDArray[Any]
Table = dict[str, Column]
_LONG, _FEW = 200, 12  # rows, and objects


def text_column(values: Iterable[object]) -> Column:
    return np.fromiter(map(str, values), object)


def format_numbers(column: Column, style: str, unknown: str) -> list[str]:
    """All in one call, which is several times faster than one each."""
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
    """`column[rows]`. For short rows `take` is five times as fast, but it would copy a transposed array."""
    if isinstance(rows, np.ndarray) and rows.dtype.kind == "i" and column.flags.c_contiguous:
        return column.take(rows, axis=0)
    return column[rows]


def concatenate_tables(tables: Sequence[Table]) -> Table:
    """Stacks tables. What one of them lacks, a column or part of a column's width, is unknown."""
    joined = {}
    for name in dict.fromkeys(name for table in tables for name in table):
        widest = max((table[name] for table in tables if name in table), key=lambda column: column.shape[1:])
        parts = [table[name] if name in table else blank_column(row_count(table), widest) for table in tables]
        joined[name] = np.concatenate([widen(p, widest.shape[1]) if p.ndim == 2 else p for p in parts])
    return joined


def widen(column: Column, width: int) -> Column:
    if column.shape[1] == width:
        return column
    return np.pad(column, ((0, 0), (0, width - column.shape[1])), constant_values=np.nan)


def offsets_from(counts: Column) -> Column:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def expand_ranges(starts: Column, counts: Column) -> Column:
    """start, start + 1, ... for every range, end to end."""
    offsets = offsets_from(counts)
    indexes = np.repeat(starts - offsets[:-1], counts)
    indexes += np.arange(offsets[-1])
    return indexes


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
    if key.dtype != object:
        return np.asarray(np.unique(key, return_inverse=True, equal_nan=False)[1])
    if few := few_objects(key):
        return np.asarray(_codes(few[0])[few[1]])
    texts = key.tolist()
    places = dict(zip(texts, range(len(texts)), strict=True))
    return np.fromiter(map(places.__getitem__, texts), int, len(texts))


def few_objects(column: Column) -> tuple[Column, Column] | None:
    """The few objects that a long column of text repeats, and which of them each row holds; or None.

    They are told apart by address, which is far faster than by text. So two of them may be equal.
    """
    address = np.frombuffer(column.tobytes(), np.intp)
    if len(address) < _LONG or len(np.unique(address[:: len(address) // _LONG])) > _FEW:
        return None
    which, first = np.full(len(address), -1, np.int8), list[int]()
    while which[row := int(which.argmin())] < 0:
        if len(first) == _FEW:
            return None
        which[address == address[row]] = len(first)
        first.append(row)
    return column[first], which


def is_constant(column: Column) -> bool:
    if column.dtype == object and (few := few_objects(column)):
        column = few[0]
    return not len(column) or bool(column[0] == column[-1] and (column == column[:1]).all())


def is_among(column: Column | str, texts: Sequence[str]) -> Column:
    """`np.isin` for text."""
    few = few_objects(column) if isinstance(column, np.ndarray) and column.dtype == object else None
    return np.asarray(np.isin(few[0], texts)[few[1]] if few else np.isin(column, texts))


def distinct_rows(table: Table) -> tuple[Table, Column]:
    """Also which of them each row is."""
    which = group_numbers(*table.values())
    return take_rows(table, np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1))), which


def best_in_group(group: Column, score: Column) -> Column:
    """The row of greatest score in each group, in the order of the groups. Ties go to the first."""
    if (np.diff(group) > 0).all():
        return np.arange(len(group))
    order = np.lexsort((-score, group))
    return np.asarray(order[np.unique(group[order], return_index=True)[1]])


@dataclass(frozen=True)
class Ragged:
    """Group `i` owns the rows from `offsets[i]` up to `offsets[i + 1]`."""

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
        """These groups, which are distinct and numbered through all parts."""
        counts = np.concatenate([part.counts for part in parts])
        offsets, empty = offsets_from(counts[groups]), [take_rows(part.rows, slice(0)) for part in parts]
        starts = np.full(len(counts), offsets[-1])  # the other groups go beyond the end, and are cut off
        starts[groups] = offsets[:-1]
        room = int(offsets[-1] + counts.max(initial=0))
        owned = np.split(starts, np.cumsum([len(part.counts) for part in parts])[:-1])
        places = [expand_ranges(own, part.counts) for part, own in zip(parts, owned, strict=True)]
        likes = concatenate_tables(empty)

        def joined(name: str) -> Column:
            column = np.empty((room, *likes[name].shape[1:]), likes[name].dtype)
            for part, own in zip(parts, places, strict=True):
                values = part.rows.get(name, blank_column(1, column))
                column[own] = widen(values, column.shape[1]) if values.ndim == 2 else values
            return column[: offsets[-1]]

        return cls(offsets, dict(zip(likes, in_threads(joined, list(likes)), strict=True)))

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
        """A slice, which has no step, copies no rows."""
        if isinstance(groups, slice):
            start, stop, _ = groups.indices(len(self.offsets) - 1)
            offsets = self.offsets[start : stop + 1]
            return type(self)(offsets - offsets[0], take_rows(self.rows, slice(offsets[0], offsets[-1])))
        counts = self.counts[groups]
        rows = expand_ranges(self.offsets[groups], counts)
        return type(self)(offsets_from(counts), take_rows(self.rows, rows))

    def filter(self, keep: Column) -> Self:
        """The same groups, with only the rows to keep."""
        return type(self)(offsets_from(keep)[self.offsets], take_rows(self.rows, keep))

    def reduce(self, operation: np.ufunc, values: Column, empty: float = 0.0) -> Column:
        """Reduces one value per row to one per group."""
        filled = self.counts > 0
        result = np.full((len(filled), *values.shape[1:]), empty)
        result[filled] = operation.reduceat(values, self.offsets[:-1][filled], dtype=float)
        return result
