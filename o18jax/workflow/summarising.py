"""Peptides and proteins of a job in which each run is a sample, in bounded memory."""

from collections.abc import Iterator
from contextlib import closing

import numpy as np

from o18jax.data.estimates import DISCOVERY_COLUMNS, IonEstimates
from o18jax.data.tables import Column, Table, distinct_rows, is_among
from o18jax.executor import ahead
from o18jax.formats.hdf5 import Store
from o18jax.progress import announce
from o18jax.summary.groups import NEEDED_COLUMNS, infer_groups
from o18jax.summary.members import Members
from o18jax.summary.peptides import ION_INPUTS, fit_peptides
from o18jax.summary.proteins import fit_proteins, of_proteins
from o18jax.summary.spread import BETWEEN_IONS, MEASURED_COLUMNS, Spread, learn_spreads, measured


def summarise_estimates(estimates: IonEstimates) -> dict[str, Table]:
    ions = estimates.ions | infer_groups([estimates.clusters.ions]).columns(estimates.ions)
    peptides = fit_peptides(Members(ions, estimates.likelihood), estimates["run"])
    return {"peptides": peptides.table, "proteins": fit_proteins(peptides)}


def summarise_store(store: Store, blocks: list[slice]) -> Iterator[tuple[str, Table]]:
    """The same tables, in parts."""
    announce("Fitting peptides and proteins")
    groups = infer_groups(store.described_ions(rows, NEEDED_COLUMNS) for rows in blocks)
    (leader, spread), named = _leaders_and_spreads(store, blocks), []

    def members(block: slice) -> tuple[Members, Spread]:
        """A peptide goes with the block of its first ion, wherever its others are."""
        wanted = (leader >= block.start) & (leader < block.stop)
        parts = [
            Members(store.table("ions", rows, ION_INPUTS), store.likelihood(rows)).where(wanted[rows])
            for rows in blocks
            if rows is block or wanted[rows].any()
        ]
        return Members.concatenate(parts), spread.take(wanted)

    with closing(ahead(members, blocks)) as read:
        for (ions, likelihood), own_spread in read:
            peptides = fit_peptides(Members(ions | groups.columns(ions), likelihood), ions["run"], own_spread)
            named.append(of_proteins(peptides))
            yield "peptides", peptides.table
    yield "proteins", fit_proteins(Members.concatenate(named))


def _leaders_and_spreads(store: Store, blocks: list[slice]) -> tuple[Column, Spread]:
    """Of each ion: the first ion of its peptide, and its spread around the peptide."""
    keys = np.concatenate([_peptide_keys(store, rows) for rows in blocks])
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    numbers, runs, values = dict[str, int](), [], []
    for rows in blocks:
        ions = store.table("ions", rows, ("run", *MEASURED_COLUMNS))
        distinct, which_run = distinct_rows({"run": ions["run"]})
        runs.append(
            np.array([numbers.setdefault(run, len(numbers)) for run in distinct["run"]], int)[which_run]
        )
        values.append(measured(ions))
    return first[which], learn_spreads(
        np.concatenate(runs), first[which], np.concatenate(values), BETWEEN_IONS
    )


def _peptide_keys(store: Store, rows: slice) -> Column:
    """They are hashed, so that a million take a few megabytes."""
    ions, key = (
        store.table("ions", rows, ("run", "sequence", DISCOVERY_COLUMNS[0])),
        np.arange(rows.start, rows.stop),
    )
    named = ~(is_among(ions["sequence"], [""]) & is_among(ions.get(DISCOVERY_COLUMNS[0], ""), [""]))
    key[named] = list(map(hash, zip(*(column[named].tolist() for column in ions.values()), strict=True)))
    return key
