"""The ions that a user wants left out of all results."""

from collections import defaultdict
from itertools import product

import numpy as np

from o18jax.data.accessions import PROTEIN_COLUMNS, accession_lists
from o18jax.data.database import aliases_of
from o18jax.data.sequences import isobaric, plain_key
from o18jax.data.tables import Column, Table, distinct_rows

EXCLUSION_COLUMNS = ("protein", "sequence", "charge", "run")


class Exclusions:
    """A list of rules. An ion is excluded if it agrees with all the filled cells of any one of them."""

    def __init__(self, table: Table, source: str) -> None:
        self.table = table  # `EXCLUSION_COLUMNS` as text, and each rule's `line` in its file
        self.source = source
        self._lines = defaultdict[tuple[str, ...], set[int]](set)
        for protein, sequence, charge, run, line in zip(*table.values(), strict=True):
            for name in {protein, *map(str.strip, protein.split(";"))} - {""} or {""}:  # it may be a group
                self._lines[name.casefold(), isobaric(sequence), charge, run.casefold()].add(int(line))
        self._named = [{rule[place] for rule in self._lines} for place in range(len(EXCLUSION_COLUMNS))]

    def match(self, ions: Table) -> tuple[Column, set[int]]:
        """Whether each ion is excluded, and the lines of the rules that excluded any."""
        wanted = ("sequence", "charge", "run", *PROTEIN_COLUMNS)
        table, which = distinct_rows({name: ions[name] for name in wanted if name in ions})
        excluded, used = [], set[int]()
        for accessions, sequence, charge, run in zip(
            accession_lists(table), table["sequence"], table["charge"].tolist(), table["run"], strict=True
        ):
            spellings = (
                {alias.casefold() for name in accessions for alias in (name, *aliases_of(name))},
                {isobaric(sequence), plain_key(sequence)},  # plain letters stand for all modified forms
                {str(abs(charge))},
                {run.casefold()},
            )
            named = ((own | {""}) & known for own, known in zip(spellings, self._named, strict=True))
            lines = set[int]().union(*(self._lines.get(rule, ()) for rule in product(*named)))
            excluded.append(bool(lines))
            used |= lines
        return np.array(excluded, bool)[which], used
