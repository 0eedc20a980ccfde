"""Protein groups by parsimony (Nesvizhskii and Aebersold 2005), and contaminants.

Proteins with the same peptides are one group. Of those groups, the fewest that explain all peptides are
kept. A peptide counts for a group only if it fits no other that was kept.
"""

import heapq
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from o18jax.data.accessions import PROTEIN_COLUMNS, accession_lists
from o18jax.data.sequences import plain_key
from o18jax.data.tables import Table, distinct_rows, text_column

NEEDED_COLUMNS = ("sequence", *PROTEIN_COLUMNS, "contaminant")
# MaxQuant's CON__, FragPipe's contam_, Cont_ of the universal library, OpenMS's CONTAMINANT_, and cRAP.
_CONTAMINANT = re.compile(r"(?i)(?:^|\|)(?:#?con__|#?cont(?:am(?:inant)?)?[_#:|-]|crap[\d_|:-])|^con_")


class ProteinGroups(NamedTuple):
    group: dict[str, str]  # by a peptide's key (see `_keys`): the group that it counts for, if any
    contaminants: set[str]  # the keys of the peptides that occur in a contaminant
    members: dict[str, list[str]]  # each group's accessions
    peptides: dict[str, frozenset[str]]  # the keys of all peptides that fit each group, shared or not

    def columns(self, table: Table) -> Table:
        """The columns `protein_group` and `contaminant` for a table of ions or peptides."""
        distinct, which = distinct_rows({name: table[name] for name in ("sequence", "protein")})
        keys = list(_keys(distinct))
        return {
            "protein_group": text_column(self.group.get(key, "") for key in keys)[which],
            "contaminant": np.array([key in self.contaminants for key in keys], bool)[which],
        }


def infer_groups(tables: Iterable[Table]) -> ProteinGroups:
    """Infers the groups from the `NEEDED_COLUMNS` of all runs at once, so that all samples share them."""
    peptides, contaminants = defaultdict[str, set[str]](set), set[str]()
    for whole in tables:
        table = distinct_rows({name: whole[name] for name in NEEDED_COLUMNS if name in whole})[0]
        rows = zip(_keys(table), accession_lists(table), table["contaminant"].tolist(), strict=True)
        for key, proteins, flagged in rows:
            for accession in proteins:
                peptides[accession].add(key)
                if flagged or _CONTAMINANT.search(accession):
                    contaminants.add(key)
    alike = defaultdict[frozenset[str], list[str]](list)
    for accession in sorted(peptides):
        alike[frozenset(peptides[accession])].append(accession)
    candidates, members = defaultdict[str, frozenset[str]](frozenset), {}
    for own, accessions in alike.items():  # one run may list as `A` and `B` what another calls `A;B`
        candidates[";".join(accessions)] |= own
        members[";".join(accessions)] = accessions
    kept = _fewest(candidates)
    fits, group = Counter(key for own in kept.values() for key in own), dict[str, str]()
    for name, own in kept.items():
        unique = {key for key in own if fits[key] == 1}
        # A peptide that also occurs in a contaminant would bias the ratio of the sample's own protein.
        group |= dict.fromkeys(unique - contaminants or unique, name)
    return ProteinGroups(group, contaminants, members, kept)


def _keys(table: Table) -> Iterator[str]:
    """Each row's peptide key: its `plain_key` or, if it has no sequence, its list of proteins."""
    plain = {text: plain_key(text) for text in set(table["sequence"].tolist())}
    pairs = zip(table["sequence"].tolist(), table["protein"].tolist(), strict=True)
    return (plain[sequence] or f";{proteins}" for sequence, proteins in pairs)


def _fewest(candidates: Mapping[str, frozenset[str]]) -> dict[str, frozenset[str]]:
    """A greedy set cover of the peptides. Ties go to the group with more peptides in all, then by name."""
    queue = sorted((-len(own), -len(own), name) for name, own in candidates.items())
    kept, fits = {}, Counter[str]()
    while queue:
        listed, size, name = heapq.heappop(queue)
        unexplained = sum(key not in fits for key in candidates[name])
        if unexplained == -listed:
            kept[name] = candidates[name]
            fits.update(candidates[name])
        elif unexplained:
            heapq.heappush(queue, (-unexplained, size, name))
    for name in reversed(list(kept)):  # later choices may have explained all of an earlier one
        if all(fits[key] > 1 for key in kept[name]):
            fits.subtract(kept.pop(name))
    return kept
