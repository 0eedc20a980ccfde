"""Combines the peptides of each protein group in each sample, and normalises a sample's proteins."""

import numpy as np

from o18jax.data.bounds import readout_of
from o18jax.data.medium import MEDIUM_NAMES
from o18jax.data.spread import SD_PER_MAD
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, blank_column, group_numbers
from o18jax.summary.members import LeftOut, Members
from o18jax.summary.spread import BETWEEN_PEPTIDES, MEASURED_COLUMNS, learn_spreads, measured

FEWEST_TO_NORMALISE = 5
ESTIMATED = ("ratio", "ratio_low", "ratio_high", "log2_ratio", "log2_ratio_se")
_NEEDED = ("sample", "protein_group", "contaminant", "light", "heavy", *MEASURED_COLUMNS)
_BOUNDS = (Status.LIGHT_ONLY, Status.HEAVY_ONLY)


def protein_inputs(peptides: Members) -> Members:
    """The rows and columns that proteins are made from. Shares differ by site, and give no rows."""
    table = peptides.table
    counted = (
        (table["protein_group"] != "")
        & np.isin(table["left_out"], ["", LeftOut.EXCLUDED])
        & (not readout_of(table).is_share)
    )
    return peptides._replace(table={name: peptides.table[name] for name in _NEEDED}).take(counted)


def fit_proteins(peptides: Members, min_peptides: int = 1) -> Table:
    """The table of proteins, with a row for each sample and protein group, from `protein_inputs`."""
    table, sample = peptides.table, group_numbers(peptides.table["sample"])
    protein, informative = group_numbers(sample, table["protein_group"]), peptides.informative
    spread = learn_spreads(sample, protein, measured(table), BETWEEN_PEPTIDES)
    known, group = np.unique(protein[informative], return_inverse=True)
    members = peptides.take(informative)
    columns = members.combined(group, spread.take(informative))[1]
    columns["ratio"] = np.where(np.isin(columns["status"], _BOUNDS), np.nan, columns["ratio"])
    columns["log2_ratio"] = np.log2(columns["ratio"])
    columns |= {name: np.bincount(group, members.table[name]).astype(float) for name in ("light", "heavy")}
    is_bound = np.isin(members.table["status"], _BOUNDS)
    columns["peptides"] = np.bincount(group, ~is_bound).astype(int)
    columns["bounds"] = np.bincount(group, is_bound).astype(int)

    best = peptides.best(protein)
    found = {"sample": table["sample"][best], "protein": table["protein_group"][best]}
    for name in (*ESTIMATED, "light", "heavy", "peptides", "bounds", "status", "outliers"):
        # A protein without an informative peptide keeps the status of its strongest peptide.
        found[name] = table[name][best] if name == "status" else blank_column(len(best), columns[name])
        found[name][known] = columns[name]
    count = found["peptides"] + found["bounds"]
    too_few = (count > 0) & (count < min_peptides)
    found["status"] = np.where(too_few, str(Status.FEW_PEPTIDES), found["status"])
    found |= {name: np.where(too_few, np.nan, found[name]) for name in ESTIMATED}
    return found | {"contaminant": table["contaminant"][best]}


def normalised(proteins: Table, shift: float, channel: str = "heavy") -> Table:
    """The proteins or sites, with `shift` subtracted from a channel's log2 ratios and their intervals."""
    *ratios, log2_ratio = (
        MEDIUM_NAMES[name] if channel == "medium" else name
        for name in ("ratio", "ratio_low", "ratio_high", "log2_ratio")
    )
    scaled = {name: proteins[name] / 2**shift for name in ratios}
    return proteins | scaled | {log2_ratio: proteins[log2_ratio] - shift}


def median_shift(proteins: Table) -> float | None:
    """The median log2 ratio of the `ok` proteins, with outliers trimmed so that changed ones do not drag it.

    Returns None if there are too few proteins to assume that most of them are unchanged.
    """
    values = proteins["log2_ratio"][proteins["status"] == Status.OK]
    if len(values) < FEWEST_TO_NORMALISE:
        return None
    return float(np.median(without_outliers(values)))


def without_outliers(values: Column) -> Column:
    """The values that lie within three robust standard deviations of their median."""
    for _ in range(3):
        distance = np.abs(values - np.median(values))
        values = values[distance <= 3 * SD_PER_MAD * np.median(distance)]
    return values
