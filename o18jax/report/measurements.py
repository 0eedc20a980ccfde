"""The result of each protein, site or peptide in each sample, gathered from the blocks of a stored table."""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from o18jax.data.medium import MEDIUM_NAMES, as_heavy
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows
from o18jax.report.series import Series
from o18jax.report.wording import Level, Quantity, Wording

# Gives a stored table in at least one block, with those of the named columns that it has.
Reader = Callable[[str, tuple[str, ...]], Iterator[Table]]

_DESCRIBED = ("protein", "gene", "description", "position", "residue", "peptide", "measured_with")
_SMALLEST_SHARE = 0.005  # shares are kept this far from 0 and 1, so that their odds are finite
_MOST_IN_MATRIX = 5000


class Measurements(NamedTuple):
    names: Table  # a row for each `name`, with its gene, description or position
    cells: Table  # a row for each name, sample and channel; `name` is a row of `names`


def result_columns(words: Wording) -> tuple[str, ...]:
    """The stored columns that `results_of` needs, for all the label's quantities."""
    return tuple(name for quantity in words.quantities for name in (*quantity.columns, quantity.status))


def results_of(table: Table, quantity: Quantity) -> Table:
    """One quantity's results, under the names `value`, `low`, `high`, `status` and `channel`."""
    value, low, high = (table[name] for name in quantity.columns)
    status, channel = _interned(table[quantity.status]), np.full(len(value), quantity.channel, object)
    return {"value": value, "low": low, "high": high, "status": status, "channel": channel}


def read_measurements(read: Reader, level: Level, words: Wording, series: Sequence[Series]) -> Measurements:
    """The results of one level, with label swaps turned back."""
    wanted = (
        level.key,
        level.members,
        "sample",
        "bounds",
        "outliers",
        "contaminant",
        words.site_share,
        *MEDIUM_NAMES.values(),
    )
    number, names, cells = dict[str, int](), [], []
    for whole in read(level.table, (*wanted, *_DESCRIBED, *result_columns(words))):
        block, known = take_rows(whole, whole[level.key] != ""), len(number)
        name = np.array([number.setdefault(text, len(number)) for text in block[level.key].tolist()], int)
        distinct, first = np.unique(name, return_index=True)
        described = {column: block[column] for column in _DESCRIBED if column in block}
        described |= {"name": block[level.key], "contaminant": block.get("contaminant", name < 0)}
        names.append(take_rows(described, first[distinct >= known]))
        shared = {"name": name, "sample": _interned(block["sample"])}
        if words.site_share in block:
            shared["site_share"] = block[words.site_share]
        for quantity in (own for own in words.quantities if own.column in block):
            swapped = {own.sample for own in series if own.swapped and own.channel == quantity.channel}
            turn = np.fromiter(map(swapped.__contains__, shared["sample"].tolist()), bool)
            counted = as_heavy(block) if quantity.channel == "medium" else block
            shared["members"] = counted[level.members] + counted.get("bounds", 0)
            shared["outliers"] = counted.get("outliers", 0 * name)
            cells.append(shared | _turned_back(results_of(block, quantity), turn))
    return Measurements(concatenate_tables(names), concatenate_tables(cells))


def sample_matrix(measurements: Measurements, words: Wording, series: Sequence[Series]) -> Column:
    """The log2 ratios [name, series], or the log2 odds of shares. Results that are not `ok` are NaN.

    Contaminants are left out, and of very many names only the most complete are kept.
    """
    names, cells = measurements
    cells = take_rows(cells, (cells["status"] == Status.OK) & ~names["contaminant"][cells["name"]])
    place = {(own.sample, own.channel): column for column, own in enumerate(series)}
    pairs = zip(cells["sample"].tolist(), cells["channel"].tolist(), strict=True)
    column, value = np.array([place.get(pair, -1) for pair in pairs], int), cells["value"]
    if words.is_share:
        share = value.clip(_SMALLEST_SHARE, 1 - _SMALLEST_SHARE)
        value = share / (1 - share)
    known = (column >= 0) & (value > 0)
    matrix = np.full((row_count(names), len(series)), np.nan, np.float32)
    matrix[cells["name"][known], column[known]] = np.log2(value[known])
    return np.asarray(matrix[np.argsort(np.isnan(matrix).sum(axis=1), kind="stable")[:_MOST_IN_MATRIX]])


def _turned_back(results: Table, turn: Column) -> Table:
    """The results with the reciprocal in the rows to `turn`.

    A status still names the channel that was seen.
    """
    with np.errstate(divide="ignore"):
        sources = {"value": "value", "low": "high", "high": "low"}
        return results | {
            name: np.where(turn, 1 / results[own], results[name]) for name, own in sources.items()
        }


def _interned(texts: Column) -> Column:
    """The column with one object for each distinct text, so that a million rows take little memory."""
    return np.fromiter(map(sys.intern, map(str, texts.tolist())), object, len(texts))
