"""Where a job's peptides lie in their proteins, by a FASTA file or else by what the search engine wrote."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from o18jax.data.accessions import PROTEIN_COLUMNS, accession_lists
from o18jax.data.database import Database
from o18jax.data.sequences import plain_key
from o18jax.data.tables import Column, Table, distinct_rows, row_count

CONTEXT_COLUMNS = ("sequence", *PROTEIN_COLUMNS, "protein_starts", "next_residues")
PROTEIN_END = "-"
_FOLLOWING = 2  # as many residues as a sequon can reach beyond a peptide


class Context(NamedTuple):
    starts: dict[str, int]  # by accession: the position of the peptide's first residue, from 1
    following: frozenset[str]  # the next residues in each protein; `PROTEIN_END` comes after the last
    in_database: bool


def contexts_of(ions: Table, database: Database | None) -> tuple[list[Context], Column]:
    """The distinct contexts of a table's ions, and each ion's index among them."""
    table, which = distinct_rows({name: ions[name] for name in CONTEXT_COLUMNS if name in ions})
    unknown = np.full(row_count(table), "", object)
    written = table.get("protein_starts", unknown), table.get("next_residues", unknown)
    contexts = []
    for sequence, accessions, starts, following in zip(
        table["sequence"], accession_lists(table), *written, strict=True
    ):
        places = list(_places(plain_key(sequence), accessions, database)) if database and sequence else []
        if places:
            first = {accession: start for accession, start, _ in reversed(places)}
            contexts.append(Context(first, frozenset(after for *_, after in places), True))
        else:
            pairs = zip(accessions, starts.split(";"), strict=False)
            given = {accession: int(start) for accession, start in pairs if start.isdecimal() and int(start)}
            contexts.append(Context(given, frozenset(filter(None, following.split(";"))), False))
    return contexts, which


def ends_its_protein(ions: Table, database: Database | None) -> Column:
    """Whether each ion's peptide is the C-terminal one in all the proteins in which its place is known."""
    if not database and "next_residues" not in ions:
        return np.zeros(row_count(ions), bool)
    contexts, which = contexts_of(ions, database)
    return np.asarray(np.array([context.following == {PROTEIN_END} for context in contexts], bool)[which])


def _places(key: str, accessions: Sequence[str], database: Database) -> Iterator[tuple[str, int, str]]:
    """Each occurrence of a peptide: the accession, the start from 1, and the residues that follow."""
    for accession in accessions:
        if protein := database.find(accession):
            for start in protein.starts_of(key):
                after = protein.sequence[start + len(key) :][:_FOLLOWING].partition("*")[0]
                yield accession, start + 1, (after + PROTEIN_END)[:_FOLLOWING]
