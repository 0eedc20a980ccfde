"""Measures of accuracy (Cui 2013), with and without a truth. Ratios are compared as log2."""

from dataclasses import replace
from itertools import product

import numpy as np

from o18jax.data.bounds import readout_of
from o18jax.data.estimates import MEDIUM_COLUMNS, IonEstimates
from o18jax.data.sequences import unmodified
from o18jax.data.spread import SD_PER_MAD
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, take_rows
from o18jax.models.table import fit_clusters

_GROUPS = {"weak": (0.0, 0.2), "middle": (0.2, 0.8), "strong": (0.8, 1.0), "all": (0.0, 1.0)}
_MASS_PPM, _SECONDS = 20.0, 15.0
Figures = dict[str, float]  # the rows of evaluation.tsv, by their `measure`


def trusted(ions: Table) -> Table:
    return take_rows(ions, ions["status"] == Status.OK)


def by_intensity(estimates: IonEstimates) -> dict[str, Figures]:
    """By intensity, the `ok` ions' NMAE and log-ratio difference (LRD) between odd and even spectra."""
    rows = np.flatnonzero(estimates["status"] == Status.OK)
    clusters = estimates.clusters.take(rows)
    settings = replace(estimates.settings, bootstrap=0, keep_draws=False)
    odd = (np.arange(len(clusters.heights)) - clusters.spectra.offsets[clusters.spectra.owners]) % 2 == 1
    halves = (replace(clusters, spectra=clusters.spectra.filter(half)) for half in (odd, ~odd))
    first, second = (fit_clusters(half, settings, estimates.calibration)["ratio"] for half in halves)
    rank = (np.argsort(np.argsort((estimates["light"] + estimates["heavy"])[rows])) + 0.5) / max(len(rows), 1)
    groups = {name: (rank > low) & (rank < high) for name, (low, high) in _GROUPS.items()}
    return {
        name: {"ions": own.sum(), "nmae": _median(estimates["nmae"][rows][own])}
        | _lrd_figures(np.log2(first / second)[own])
        for name, own in groups.items()
    }


def _lrd_figures(lrd: Column) -> Figures:
    lrd = lrd[np.isfinite(lrd)]
    return {
        "lrd_median": _median(lrd),
        "lrd_mad": SD_PER_MAD * _median(np.abs(lrd - _median(lrd))),
        "lrd_sd": lrd.std(ddof=1) if len(lrd) > 1 else np.nan,
    }


def between_runs(first: Table, second: Table) -> Figures:
    """The log-ratio differences of the ions that are `ok` in both of two replicate runs."""
    first, second = trusted(first), trusted(second)
    partner = match_ions(first, second)
    lrd = np.log2(first["ratio"][partner >= 0] / second["ratio"][partner[partner >= 0]])
    return {"ions": len(lrd)} | _lrd_figures(lrd)


def against_ratio(ions: Table, true_ratio: Column | float) -> Figures:
    """The ions' errors and coverage, on the scale of the log2 ratio or of the share that they report."""
    readout = readout_of(ions)
    name, true = readout.column, readout.of_ratio(true_ratio)
    error = ions[name] - true if readout.is_share else np.log2(ions[name] / true)
    covered = (ions[f"{name}_low"] <= true) & (true <= ions[f"{name}_high"])
    return {
        "ions": len(error),
        "bias": _median(error),
        "spread": _lrd_figures(error)["lrd_mad"],
        "median_error": _median(np.abs(error)),
        "gross": _mean(np.abs(error) > readout.gross),
        "coverage": _mean(covered),
    }


def against_truth(ions: Table, truth: Table) -> Figures:
    """The figures of `against_ratio` for the `ok` ions, against a table of true ratios, and two more.

    `quantified` is the share that is `ok` among the labelled ions that were looked for. `false_ok` counts
    the `ok` rows of ions that are absent, unlabelled or not in the truth.
    """
    looked_for = np.ones(len(truth["ratio"]), bool)
    if len(ions["sequence"]) and (ions["sequence"] != "").all():
        looked_for = np.isin(np.arange(len(looked_for)), match_ions(ions, truth))
    ions, labelled = trusted(ions), np.append(truth["kind"] == "labelled", False)
    partner = match_ions(ions, truth)
    real = labelled[partner]
    quantified = len(set(partner[real])) / max((labelled[:-1] & looked_for).sum(), 1)
    errors = against_ratio(take_rows(ions, real), truth["ratio"][partner[real]])
    return {"quantified": quantified} | errors | {"false_ok": (~real).sum()}


def medium_against_truth(ions: Table, truth: Table) -> Figures:
    """The figures of `against_truth` for the ratios of medium over light."""
    medium = ions | {name: ions[column] for name, column in MEDIUM_COLUMNS.items()}
    is_unlabelled = (truth["kind"] == "labelled") & ~(truth["medium_ratio"] > 0)
    kind = np.where(is_unlabelled, "unlabelled", truth["kind"])
    return against_truth(medium, truth | {"ratio": truth["medium_ratio"], "kind": kind})


def match_ions(ions: Table, others: Table) -> Column:
    """Each ion's row in `others`, or -1. Ions match by sequence and charge, else by mass, charge and time."""
    rows = {key: row for row, key in enumerate(zip(others["sequence"], others["charge"], strict=True))}

    def by_sequence(sequence: str, charge: int) -> int:
        """The matching row of `others`, which may lack the charges or the modifications; or -1."""
        keys = product((sequence, unmodified(sequence)), (charge, 0))
        return next((rows[key] for key in keys if key in rows), -1) if sequence else -1

    partner = np.array(list(map(by_sequence, ions["sequence"], ions["charge"])), int)
    order = np.argsort(others["mass"])
    low = np.searchsorted(others["mass"][order], ions["mass"] * (1 - 1e-6 * _MASS_PPM))
    high = np.searchsorted(others["mass"][order], ions["mass"] * (1 + 1e-6 * _MASS_PPM))
    for row in np.flatnonzero((partner < 0) & (high > low)):
        near = order[low[row] : high[row]]
        without_sequence = (others["sequence"][near] == "") | (ions["sequence"][row] == "")
        near = near[without_sequence & (others["charge"][near] == ions["charge"][row])]
        apart = np.nan_to_num(np.abs(others["rt"][near] - ions["rt"][row]))
        if len(near) and apart.min() <= _SECONDS:
            partner[row] = near[apart.argmin()]
    return partner


def roc(changed: Table, null: Table) -> tuple[Table, float]:
    """The ROC curve, and its area, for telling a changed mixture's ions from a 1:1 mixture's by ratio."""
    ratios = (trusted(ions)["ratio"] for ions in (changed, null))
    positive, negative = (np.sort(np.abs(np.log2(ratio[ratio > 0]))) for ratio in ratios)
    threshold = np.append(np.unique(np.concatenate([positive, negative])), np.inf)[::-1]
    true = 1 - np.searchsorted(positive, threshold) / max(len(positive), 1)
    false = 1 - np.searchsorted(negative, threshold) / max(len(negative), 1)
    area = float(np.trapezoid(true, false)) if len(positive) and len(negative) else np.nan
    return {"log2_threshold": threshold, "false_positive_rate": false, "true_positive_rate": true}, area


def _median(values: Column) -> float:
    return float(np.median(values[np.isfinite(values)])) if np.isfinite(values).any() else np.nan


def _mean(values: Column) -> float:
    return float(values.mean()) if len(values) else np.nan
