"""A job's distinct peptides, and which of them bear on each protein or site."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.sequences import plain_key
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table
from o18jax.report.measurements import Reader
from o18jax.report.wording import PEPTIDES, SITES, Level


class _Peptide(NamedTuple):
    proteins: str  # all that contain it, joined by ";"
    group: str  # the protein group that it belongs to; empty if it is shared
    start: float  # in that protein, from 1; NaN if unknown
    has_site: bool


def peptide_keys(table: Table) -> Column:
    """Each ion's or peptide's sequence or, where a list gave only a mass, ";" and its protein."""
    return np.where(table["sequence"] != "", table["sequence"], ";" + table["protein"])


class PeptideIndex(NamedTuple):
    peptides: dict[str, _Peptide]  # by `peptide_keys`
    rows: Counter[str]  # each peptide's number of rows in the stored table

    @classmethod
    def of(cls, read: Reader) -> Self:
        index = cls({}, Counter())
        for block in read("peptides", ("sequence", "protein", "protein_group", "start", "status")):
            keys = peptide_keys(block).tolist()
            index.rows.update(keys)
            groups = block.get("protein_group", block["protein"])  # format 1 has no groups
            starts = block.get("start", np.full(len(keys), np.nan))
            for key, row in dict(zip(keys, range(len(keys)), strict=True)).items():
                if key not in index.peptides:
                    has_site = block["status"][row] != Status.NO_SITE
                    index.peptides[key] = _Peptide(block["protein"][row], groups[row], starts[row], has_site)
        return index

    def links(self, level: Level, names: Table) -> list[list[str]]:
        """Returns the keys of the peptides that belong to each protein, site or peptide in `names`.

        A shared peptide is under all its proteins.
        """
        if level.table == PEPTIDES.table:
            return [[name] for name in names["name"].tolist()]
        of_protein = self._by_protein(set(names["protein"].tolist()))
        if level.table != SITES.table:
            return [of_protein[name] for name in names["name"].tolist()]
        sites = zip(names["protein"], names["position"], names["peptide"], strict=True)
        return [list(self._holding(of_protein[protein], *site)) for protein, *site in sites]

    def _by_protein(self, groups: set[str]) -> defaultdict[str, list[str]]:
        found, led_by = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
        for group in sorted(groups):
            led_by[group.partition(";")[0]].append(group)
        for key, peptide in self.peptides.items():
            if peptide.group:
                found[peptide.group].append(key)
                continue
            holders = set(peptide.proteins.split(";"))
            for group in (group for holder in holders for group in led_by.get(holder, ())):
                if holders.issuperset(group.split(";")):
                    found[group].append(key)
        return found

    def _holding(self, keys: list[str], position: float, shortest: str) -> Iterator[str]:
        """The peptides that cover a site's position or, if that is unknown, contain its shortest peptide."""
        for key in keys:
            peptide, letters = self.peptides[key], plain_key(key)
            offset = position - peptide.start if peptide.group else np.nan
            holds = plain_key(shortest) in letters if np.isnan(offset) else 0 <= offset < len(letters)
            if holds and peptide.has_site:
                yield key
