"""Combines the ions of each peptide, across charges, fractions and injections.

Each ion was fitted under its own run's calibration and with its own incorporation. They share only the ratio.
"""

import numpy as np

from o18jax.data.bounds import readout_of
from o18jax.data.estimates import RATIO_COLUMNS, SHARE_COLUMNS
from o18jax.data.tables import Column
from o18jax.summary.members import Members
from o18jax.summary.spread import Spread
from o18jax.summary.witnesses import with_peaks_summed, without_repeats

ION_INPUTS = (
    "run",
    "sequence",
    "charge",
    "same_peak",
    "candidate_peaks",
    "mass",
    "rt",
    "protein",
    *SHARE_COLUMNS,
    *RATIO_COLUMNS,
)
_AVERAGED = ("incorporation", "score", "ln_kl", "nmae")


def fit_peptides(ions: Members, peptide: Column, spread: Spread) -> Members:
    """The peptides, from ions with their sample and their peptide's number."""
    ions = with_peaks_summed(without_repeats(ions, peptide), peptide)
    best, (results, likelihood) = pool(ions, peptide, spread)
    table = {name: ions.table[name][best] for name in ("sample", "sequence", "mass", "rt", "protein")}
    shared = {"same_peak": ions.table["same_peak"][best]} if "same_peak" in ions.table else {}
    return Members(table | {"ions": results.pop("members")} | results | shared, likelihood)


def pool(everyone: Members, numbers: Column, spread: Spread) -> tuple[Column, Members]:
    """Pools members that measure one ratio, by their groups' `numbers`.

    Returns the row of each group's best member, and the groups' results with their counts of `members`.
    A group with fewer than two informative members takes the results of its best one.
    """
    counts, best = np.bincount(numbers, everyone.informative).astype(int), everyone.best(numbers)
    of_best, likelihood = everyone.take(best)
    table = {name: of_best[name] for name in (*SHARE_COLUMNS, *RATIO_COLUMNS) if name in of_best}
    table |= {"outliers": np.zeros_like(counts), "members": counts}

    rows = np.flatnonzero(everyone.informative & (counts[numbers] > 1))
    several, group = np.unique(numbers[rows], return_inverse=True)
    members = everyone.take(rows)
    found, columns = members.combined(group, spread.take(rows))
    fraction, total = found.ratio / (1 + found.ratio), np.bincount(group, members.intensity)
    columns |= {"heavy_fraction": fraction, "light": total * (1 - fraction), "heavy": total * fraction}
    columns |= {name: _weighted_mean(members.table[name], members.intensity, group) for name in _AVERAGED}
    columns["spectra"] = np.bincount(group, members.table["spectra"])
    columns |= readout_of(table).shares(fraction, found.ratio_low, found.ratio_high)
    for name, column in columns.items():
        table[name][several] = column
    for whole, part in zip(likelihood, found.likelihood(), strict=True):
        whole[several] = part
    return best, Members(table, likelihood)


def _weighted_mean(values: Column, weight: Column, group: Column) -> Column:
    known = np.isfinite(values)
    total_weight = np.bincount(group, known * weight)
    summed = np.bincount(group, np.where(known, values * weight, 0))
    return np.asarray(summed / np.where(total_weight > 0, total_weight, np.nan))
