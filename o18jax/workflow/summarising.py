"""Peptides and proteins of a job in which each run is a sample, in bounded memory."""

from collections.abc import Iterator

import numpy as np

from o18jax.data.estimates import DISCOVERY_COLUMNS, Estimates
from o18jax.data.tables import Column, Table, distinct_rows
from o18jax.engine.progress import announce
from o18jax.engine.threads import ahead
from o18jax.formats.hdf5 import Store
from o18jax.summary.groups import NEEDED_COLUMNS, infer_groups
from o18jax.summary.members import Members
from o18jax.summary.peptides import ION_INPUTS, fit_peptides
from o18jax.summary.proteins import fit_proteins, of_proteins
from o18jax.summary.spread import BETWEEN_IONS, MEASURED_COLUMNS, Spread, learn_spreads, measured


def summarise_estimates(estimates: Estimates) -> dict[str, Table]:
    ions = estimates.ions | infer_groups([estimates.clusters.ions]).columns(estimates.ions)
    peptides = fit_peptides(Members(ions, estimates.likelihood), estimates["run"])
    return {"peptides": peptides.table, "proteins": fit_proteins(peptides)}


def summarise_store(store: Store, blocks: list[slice]) -> Iterator[tuple[str, Table]]:
    """The same tables, in parts."""
    announce("Fitting peptides and proteins")
    groups = infer_groups(store.described_ions(rows, NEEDED_COLUMNS) for rows in blocks)
    leader, named = _first_of_peptide(store, blocks), []
    spread = _spreads(store, blocks, leader)

    def members(block: slice) -> tuple[Members, Spread]:
        """A peptide goes with the block of its first ion, wherever its others are."""
        wanted = (leader >= block.start) & (leader < block.stop)
        parts = [
            Members(store.table("ions", rows, ION_INPUTS), store.likelihood(rows)).take(wanted[rows])
            for rows in blocks
            if rows is block or wanted[rows].any()
        ]
        return Members.concatenate(parts), spread.take(wanted)

    for (ions, likelihood), own_spread in ahead(members, blocks):
        peptides = fit_peptides(Members(ions | groups.columns(ions), likelihood), ions["run"], own_spread)
        named.append(of_proteins(peptides))
        yield "peptides", peptides.table
    yield "proteins", fit_proteins(Members.concatenate(named))


def _first_of_peptide(store: Store, blocks: list[slice]) -> Column:
    """Keys are hashed, so that a million take a few megabytes."""
    keys, species = [], DISCOVERY_COLUMNS[0]
    for rows in blocks:
        ions = store.table("ions", rows, ("run", "sequence", species))
        named = (ions["sequence"] != "") | (ions.get(species, "") != "")
        key = np.arange(rows.start, rows.stop)
        key[named] = list(map(hash, zip(*(column[named].tolist() for column in ions.values()), strict=True)))
        keys.append(key)
    _, first, which = np.unique(np.concatenate(keys), return_index=True, return_inverse=True)
    return np.asarray(first[which])


def _spreads(store: Store, blocks: list[slice], peptide: Column) -> Spread:
    numbers, runs, values = dict[str, int](), [], []
    for rows in blocks:
        ions = store.table("ions", rows, ("run", *MEASURED_COLUMNS))
        distinct, which = distinct_rows({"run": ions["run"]})
        runs.append(np.array([numbers.setdefault(run, len(numbers)) for run in distinct["run"]], int)[which])
        values.append(measured(ions))
    return learn_spreads(np.concatenate(runs), peptide, np.concatenate(values), BETWEEN_IONS)
