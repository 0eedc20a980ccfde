"""The page's lists of proteins, sites and peptides, ranked so that a cut for size drops the least telling."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from o18jax.data.sequences import isobaric
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows, text_column
from o18jax.report.findings import comparisons_in, sorted_tests
from o18jax.report.measurements import Measurements, Reader, result_columns, results_of
from o18jax.report.peptide_index import PeptideIndex, peptide_keys
from o18jax.report.wording import Level, Wording

UNLISTED = np.iinfo(np.int32).max  # the rank of a peptide that belongs to no listed name
_MOST_PEPTIDE_ROWS = 100_000


class Listing(NamedTuple):
    """One level's part of the page. In `cells` and `tests`, the column `name` is a row of `names`."""

    level: Level
    names: Table  # by rank; `sequences` holds the keys of each name's peptides, joined by tabs
    cells: Table  # in the order of the names
    tests: Table  # the smallest q first
    comparisons: list[str]  # in the order in which the user named them


def listing_of(
    level: Level, measured: Measurements, stored_tests: Table, index: PeptideIndex, words: Wording
) -> Listing:
    names, cells = measured
    tests, best_q = sorted_tests(stored_tests, level, words), np.full(row_count(names), np.inf)
    if tests:
        place = {name: row for row, name in enumerate(names["name"].tolist())}
        rows = np.array([place.get(name, -1) for name in tests["name"].tolist()], int)
        tests = take_rows(tests | {"name": rows}, rows >= 0)
        np.fmin.at(best_q, tests["name"], tests["q"])
    order = np.lexsort((names["name"], -_worth(measured, words), names["contaminant"], best_q))
    rank = np.argsort(order)
    names = take_rows(names, order)
    names["sequences"] = text_column(map("\t".join, index.links(level, names)))
    cells = cells | {"name": rank[cells["name"]]}
    cells = take_rows(cells, np.argsort(cells["name"], kind="stable"))
    if not tests:
        return Listing(level, names, cells, {}, [])
    return Listing(level, names, cells, tests | {"name": rank[tests["name"]]}, comparisons_in(stored_tests))


def _worth(measured: Measurements, words: Wording) -> Column:
    """How much each name's best result says. Among precise shares, a surely higher one says more."""
    names, cells = measured
    status, worth = cells["status"], np.zeros(row_count(names))
    answered = status == Status.OK
    if not words.is_share:
        answered |= (status == Status.LIGHT_ONLY) | (status == Status.HEAVY_ONLY)
    scores = 2.0 * answered + ((cells["members"] > 0) & (status != Status.NO_SITE))
    if words.is_share:
        scores += np.nan_to_num(np.where(answered, cells["low"], cells["low"] - cells["high"] + 1) / 2)
    np.maximum.at(worth, cells["name"], np.where(status == Status.NO_SITE, 0, scores))
    return worth


def peptide_ranks(listings: Sequence[Listing]) -> dict[str, int]:
    """By `isobaric` key, the best rank of the names that each peptide bears on."""
    ranks = dict[str, int]()
    for listing in listings:
        for rank, keys in enumerate(listing.names["sequences"].tolist()):
            for key in filter(None, isobaric(keys).split("\t")):
                ranks[key] = min(rank, ranks.get(key, rank))
    return ranks


def ranks_of(table: Table, ranks: Mapping[str, int]) -> Column:
    """The rank of each row of a table of ions or peptides."""
    return np.array([ranks.get(isobaric(key), UNLISTED) for key in peptide_keys(table).tolist()], int)


def leading_peptides(read: Reader, index: PeptideIndex, ranks: Mapping[str, int], words: Wording) -> Table:
    """The results in every sample of the best-ranked names' peptides, ordered by their `rank`."""
    rank = np.array([ranks.get(isobaric(key), UNLISTED) for key in index.rows], int)
    order = np.argsort(rank)
    beyond = np.cumsum(np.array(list(index.rows.values()), int)[order]) > _MOST_PEPTIDE_ROWS
    limit, parts = rank[order][beyond].min(initial=UNLISTED), []
    for whole in read("peptides", ("sample", "sequence", "protein", "left_out", *result_columns(words))):
        rank = ranks_of(whole, ranks)
        block = take_rows(whole | {"rank": rank}, rank < limit)
        named = {"rank": block["rank"], "sample": block["sample"], "key": peptide_keys(block)}
        named["left_out"] = block.get("left_out", np.full(len(block["rank"]), "", object))
        parts += [named | results_of(block, own) for own in words.quantities if own.column in block]
    table = concatenate_tables(parts)
    return take_rows(table, np.argsort(table["rank"], kind="stable"))
