"""The page's list of proteins (with oxidation, of peptides), and what stands behind each row."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, take_rows
from o18jax.report.evidence import json_column, to_json
from o18jax.report.wording import Wording

PEPTIDE_COLUMNS = (
    "sample",
    "sequence",
    "protein",
    "protein_group",
    "ratio",
    "ratio_low",
    "ratio_high",
    "status",
)
_LISTED_BYTES, _PEPTIDE_BYTES, _TEST_BYTES = 2_500_000, 1_500_000, 500_000


class Listing(NamedTuple):
    """Records of JSON."""

    rows: list[str]
    peptides: list[str]
    tests: list[str]


def listing(tables: Mapping[str, Table], words: Wording) -> Listing:
    """A name's samples stay together, so that a page which cannot hold all has its names whole."""
    table = tables[f"{words.listed}s"]
    table = take_rows(table, table[words.key] != "")
    table["members"] = table[f"{words.member}s"] + table.get("bounds", 0)
    table.setdefault("contaminant", np.zeros(len(table["members"]), bool))
    name = np.unique(table[words.key], return_inverse=True)[1]
    answered = np.isin(table["status"], [Status.OK, Status.LIGHT_ONLY, Status.HEAVY_ONLY])
    lacking = [np.bincount(name, having)[name] == 0 for having in (table["members"], answered)]
    table = take_rows(table, np.lexsort((name, table["contaminant"], *lacking)))
    rows = _records(
        table, (words.key, "sample", *words.columns, "members", "status", "contaminant"), _LISTED_BYTES
    )
    place = {text: row for row, text in enumerate(table[words.key][: len(rows)].tolist())}

    def of_listed(other: Table, names: Column, columns: tuple[str, ...], room: int) -> list[str]:
        rank = np.array([place.get(text, -1) for text in names.tolist()], int)
        order = np.argsort(rank, kind="stable")
        return _records(take_rows(other | {"name": names}, order[rank[order] >= 0]), ("name", *columns), room)

    peptides, tests = [], []
    if words.listed == "protein":
        columns = ("sample", "sequence", *words.columns, "status")
        peptides = of_listed(tables["peptides"], groups_of(tables["peptides"]), columns, _PEPTIDE_BYTES)
    if "reason" in (found := tables.get("comparisons", {})):
        tests = of_listed(
            found, found[words.key], ("comparison", "log2_ratio", "q", "bound", "reason"), _TEST_BYTES
        )
    return Listing(rows, peptides, tests)


def groups_of(peptides: Table) -> Column:
    """In results of format 1, each list of proteins was a row of its own."""
    return peptides.get("protein_group", peptides["protein"])


def listed_names(ions: Table, tables: Mapping[str, Table], words: Wording) -> Column:
    """Of the row under which each ion is shown. An ion without one is a row itself."""
    if words.listed != "protein":
        return ions[words.key]

    def keys(table: Table) -> list[str]:
        return list(np.where(table["sequence"] != "", table["sequence"], ";" + table["protein"]))

    group = dict(zip(keys(tables["peptides"]), groups_of(tables["peptides"]), strict=True))
    return np.array([group.get(key, "") for key in keys(ions)], object)


def within(room: int, records: Iterable[str]) -> list[str]:
    """The first records that fit in so many bytes, with a comma after each."""
    kept = []
    for record in records:
        if (room := room - len(record) - 1) < 0:
            break
        kept.append(record)
    return kept


def _records(table: Table, columns: tuple[str, ...], room: int) -> list[str]:
    most = room // (4 * len(columns))
    rows = zip(*(json_column(table[name][:most], ".3g") for name in columns), strict=True)
    return within(room, map(to_json, rows))
