"""Peptides: the ions of each, across charges, fractions and injections.

Each ion was fitted under its own run's calibration and with its own incorporation. They share only the ratio.
"""

import numpy as np

from o18jax.data.bounds import oxidised_columns
from o18jax.data.estimates import OXIDATION_COLUMNS, RATIO_COLUMNS
from o18jax.data.tables import Column, Table, group_numbers
from o18jax.summary.members import Members
from o18jax.summary.spread import BETWEEN_IONS, Spread, learn_spreads, measured

ION_INPUTS = ("run", "species", "sequence", "mass", "rt", "protein", *OXIDATION_COLUMNS, *RATIO_COLUMNS)
_AVERAGED = ("incorporation", "score", "ln_kl", "nmae")


def peptide_numbers(ions: Table, sample: Column) -> Column:
    """Ions are one peptide if they share the sample and the sequence, or one run's discovered species."""
    anonymous = ions["sequence"] == ""
    species = ions.get("species", np.full(len(sample), "", object))
    alone = np.where(anonymous & (species == ""), np.arange(len(sample)), -1)
    return group_numbers(sample, ions["sequence"], np.where(anonymous, ions["run"], ""), species, alone)


def fit_peptides(ions: Members, sample: Column, spread: Spread | None = None) -> Members:
    """A peptide with one informative ion, or none, takes the row of its best.

    The ions have the columns of their `ProteinGroups`. Their `spread` is given where they are only a part
    of their sample.
    """
    peptide = peptide_numbers(ions.table, sample)
    if spread is None:
        spread = learn_spreads(group_numbers(sample), peptide, measured(ions.table), BETWEEN_IONS)
    best, counts = ions.best(peptide), np.bincount(peptide, ions.informative).astype(int)
    of_best, likelihood = ions.take(best)
    table = {"sample": sample[best]} | {name: of_best[name] for name in ("sequence", "mass", "rt", "protein")}
    table["ions"] = counts
    table |= {name: of_best[name] for name in (*OXIDATION_COLUMNS, *RATIO_COLUMNS) if name in of_best}
    table["outliers"] = np.zeros_like(counts)
    table |= {name: of_best[name] for name in ("protein_group", "contaminant")}

    rows = np.flatnonzero(ions.informative & (counts[peptide] > 1))
    several, group = np.unique(peptide[rows], return_inverse=True)
    members = ions.take(rows)
    found, columns = members.combined(group, spread.take(rows))
    fraction, size = found.ratio / (1 + found.ratio), np.bincount(group, members.size)
    columns |= {"heavy_fraction": fraction, "light": size * (1 - fraction), "heavy": size * fraction}
    columns |= {name: _mean(members.table[name], members.size, group) for name in _AVERAGED}
    columns["spectra"] = np.bincount(group, members.table["spectra"])
    if "oxidised" in table:
        columns |= oxidised_columns(fraction, found.ratio_low, found.ratio_high)
    for name, column in columns.items():
        table[name][several] = column
    for whole, part in zip(likelihood, found.likelihood(), strict=True):
        whole[several] = part
    return Members(table, likelihood)


def _mean(values: Column, weight: Column, group: Column) -> Column:
    known = np.isfinite(values)
    summed, whole = (
        np.bincount(group, np.where(known, values * weight, 0)),
        np.bincount(group, known * weight),
    )
    return np.asarray(summed / np.where(whole > 0, whole, np.nan))
