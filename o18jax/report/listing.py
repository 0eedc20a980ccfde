"""The page's list of proteins (with oxidation, of peptides), and the peptides and tests of each row."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, take_rows
from o18jax.report.json_text import json_records, json_values
from o18jax.report.wording import Wording

PEPTIDE_COLUMNS = ("sample", "sequence", "protein", "protein_group", *Wording().columns, "status")
_LISTED_BYTES, _PEPTIDE_BYTES, _TEST_BYTES = 2_500_000, 1_500_000, 500_000


class Listing(NamedTuple):
    rows: list[str]  # a JSON record for each listed name in each sample
    peptides: list[str]  # a JSON record for each peptide of the listed proteins
    tests: list[str]  # a JSON record for each comparison of the listed names


def listing(tables: Mapping[str, Table], words: Wording) -> Listing:
    """The records that fit in the page. A name's samples stay together, and names with a result go first."""
    table = tables[f"{words.listed}s"]
    table = take_rows(table, table[words.key] != "")
    table["members"] = table[f"{words.member}s"] + table.get("bounds", 0)
    table.setdefault("contaminant", np.zeros(len(table["members"]), bool))
    name = np.unique(table[words.key], return_inverse=True)[1]
    answered = np.isin(table["status"], [Status.OK, Status.LIGHT_ONLY, Status.HEAVY_ONLY])
    lacking = [np.bincount(name, having)[name] == 0 for having in (table["members"], answered)]
    table = take_rows(table, np.lexsort((name, table["contaminant"], *lacking)))
    columns: tuple[str, ...] = (words.key, "sample", *words.columns, "members", "status", "contaminant")
    rows = _records(table, columns, _LISTED_BYTES)
    place = {text: row for row, text in enumerate(table[words.key][: len(rows)].tolist())}

    def of_listed(other: Table, names: Column, columns: tuple[str, ...], room: int) -> list[str]:
        """The records of those rows of `other` whose names are listed, in the order of the list."""
        rank = np.array([place.get(text, -1) for text in names.tolist()], int)
        order = np.argsort(rank, kind="stable")
        return _records(take_rows(other | {"name": names}, order[rank[order] >= 0]), ("name", *columns), room)

    peptides, tests = [], []
    if words.listed == "protein":
        columns = ("sample", "sequence", *words.columns, "status")
        peptides = of_listed(tables["peptides"], groups_of(tables["peptides"]), columns, _PEPTIDE_BYTES)
    if "reason" in (found := tables.get("comparisons", {})):
        columns = ("comparison", "log2_ratio", "q", "bound", "reason")
        tests = of_listed(found, found[words.key], columns, _TEST_BYTES)
    return Listing(rows, peptides, tests)


def groups_of(peptides: Table) -> Column:
    """Each peptide's protein group. Results of format 1 have none, and use the peptide's list of proteins."""
    return peptides.get("protein_group", peptides["protein"])


def listed_names(ions: Table, tables: Mapping[str, Table], words: Wording) -> Column:
    """The name of the row under which each ion is shown. An ion whose name is empty gets a row of its own."""
    if words.listed != "protein":
        return ions[words.key]

    def keys(table: Table) -> list[str]:
        return list(np.where(table["sequence"] != "", table["sequence"], ";" + table["protein"]))

    group = dict(zip(keys(tables["peptides"]), groups_of(tables["peptides"]), strict=True))
    return np.array([group.get(key, "") for key in keys(ions)], object)


def within(room: int, records: Iterable[str]) -> list[str]:
    """The first records that fit in `room` bytes, with a comma after each."""
    kept = []
    for record in records:
        if (room := room - len(record) - 1) < 0:
            break
        kept.append(record)
    return kept


def _records(table: Table, columns: tuple[str, ...], room: int) -> list[str]:
    most = room // (4 * len(columns))  # more rows than this cannot fit, and need not be formatted
    return within(room, json_records(json_values(table[name][:most], ".3g") for name in columns))
