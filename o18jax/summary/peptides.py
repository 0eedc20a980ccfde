"""Peptides: the ions of each, across charges, fractions and injections, fitted together."""

import numpy as np

from o18jax.data.estimates import OXIDATION_COLUMNS, RATIO_COLUMNS, Estimates
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, best_in_group, group_numbers, take_rows
from o18jax.models.table import fit_together

_POOLED = (Status.OK, Status.IMPRECISE, Status.LIGHT_ONLY, Status.HEAVY_ONLY, Status.LOW_INCORPORATION)


def peptide_numbers(ions: Table, sample: Column) -> Column:
    """Ions are one peptide if they share the sample and the sequence, or one run's discovered species."""
    anonymous = ions["sequence"] == ""
    species = ions.get("species", np.full(len(sample), "", object))
    alone = np.where(anonymous & (species == ""), np.arange(len(sample)), -1)
    return group_numbers(sample, ions["sequence"], np.where(anonymous, ions["run"], ""), species, alone)


def fit_peptides(estimates: Estimates, sample: Column) -> Table:
    """A peptide with one usable ion, or none, takes the row of its best."""
    ions, peptide = estimates.ions, peptide_numbers(estimates.ions, sample)
    ok, usable = ions["status"] == Status.OK, np.isin(ions["status"], _POOLED)
    if "alignment" in ions:
        usable &= np.isin(ions["alignment"], ["", "clear"])
    # Ions that cannot be trusted alone are heard only where the peptide has no better.
    usable &= ok | (np.bincount(peptide, ok)[peptide] == 0)
    size = np.nan_to_num(ions["light"] + ions["heavy"])
    best = best_in_group(peptide, usable + size / (1 + 2 * size.max(initial=0)))
    table = {"sample": sample[best]} | take_rows(
        {name: ions[name] for name in ("sequence", "mass", "rt", "protein")}, best
    )
    table["ions"] = np.bincount(peptide, usable).astype(int)
    results = [name for name in (*OXIDATION_COLUMNS, *RATIO_COLUMNS) if name in ions]
    table |= take_rows({name: ions[name] for name in results}, best)
    members = np.flatnonzero(usable & (table["ions"][peptide] > 1))
    if len(members):
        rows, group = np.unique(peptide[members], return_inverse=True)
        together = fit_together(estimates, members, group)
        for name in results:
            table[name][rows] = together[name]
    return table
