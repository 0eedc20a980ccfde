"""Proteins: a weighted, outlier-resistant mean of their peptides' log ratios.

A peptide of several proteins counts only for a row that names them all, so it never blurs one of them.
A peptide with one channel says only that the ratio is beyond its bound, and counts as that.
"""

import numpy as np
from scipy import special

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, group_numbers, take_rows, text_column
from o18jax.models.intervals import t_quantile
from o18jax.models.statuses import WIDEST_INTERVAL

_NEEDED = (
    "sample",
    "protein",
    "ratio",
    "ratio_low",
    "ratio_high",
    "log2_ratio_se",
    "light",
    "heavy",
    "status",
)
_TAIL_DOF = 4.0
_PRIOR_DOF = 6.0  # the weight of the sample's between-peptide variance against a protein's own
_DEFAULT_SPREAD, _LEAST_SPREAD = 0.15, 0.01  # log2
_FALSE_BOUND = 0.05
_STEPS = 30


def of_proteins(peptides: Table) -> Table:
    """The rows and columns that proteins are made from. An oxidised share belongs to its own site alone."""
    counted = (peptides["protein"] != "") & ("oxidised" not in peptides)
    return take_rows({name: peptides[name] for name in _NEEDED}, counted)


def fit_proteins(peptides: Table) -> Table:
    peptides = of_proteins(peptides)
    protein, status = group_numbers(peptides["sample"], peptides["protein"]), peptides["status"]
    first = np.unique(protein, return_index=True)[1]
    measured = (status == Status.OK) & (peptides["log2_ratio_se"] >= 0)
    side = (status == Status.HEAVY_ONLY) * 1 - (status == Status.LIGHT_ONLY)
    value = np.log2(
        np.select(
            [measured, side < 0, side > 0],
            [peptides[n] for n in ("ratio", "ratio_high", "ratio_low")],
            np.nan,
        )
    )
    used = np.isfinite(value)

    def count(which: Column) -> Column:
        return np.bincount(protein, which, len(first))

    variance, spread = np.where(measured, peptides["log2_ratio_se"] ** 2, 0.0), np.zeros(len(first))
    sample = group_numbers(peptides["sample"])
    for number in np.unique(sample):
        own = measured & (sample == number)
        spread[sample[first] == number] = _between_peptides(protein[own], value[own], variance[own])
    middle = _medians(protein[used], value[used], len(first))
    centre, se = _robust_means(protein[used], value[used], variance[used], side[used], middle, spread)

    exact, below, above = count(measured), count(used & (side < 0)), count(used & (side > 0))
    reach = t_quantile(_PRIOR_DOF + 2 + exact) * se
    light_only, heavy_only = (exact == 0) & (below > 2 * above), (exact == 0) & (above > 2 * below)
    centre = np.where(exact > 0, centre, np.nan)
    trusted = (exact > 0) & (2 * reach < np.log2(WIDEST_INTERVAL))
    failure = np.where(exact + below + above > 0, Status.IMPRECISE, status[first])
    return {
        "sample": peptides["sample"][first],
        "protein": peptides["protein"][first],
        "ratio": 2**centre,
        "ratio_low": 2 ** np.where(heavy_only, middle, centre - reach),
        "ratio_high": 2 ** np.where(light_only, middle, centre + reach),
        "log2_ratio": centre,
        "log2_ratio_se": np.where(exact > 0, se, np.nan),
        **{
            name: np.where(count(used) > 0, count(np.where(used, peptides[name], 0)), np.nan)
            for name in ("light", "heavy")
        },
        "peptides": exact.astype(int),
        "bounds": (below + above).astype(int),
        "status": text_column(
            np.select(
                [trusted, light_only, heavy_only], [Status.OK, Status.LIGHT_ONLY, Status.HEAVY_ONLY], failure
            )
        ),
    }


def normalised(proteins: Table, shift: float) -> Table:
    scaled = {name: proteins[name] / 2**shift for name in ("ratio", "ratio_low", "ratio_high")}
    return proteins | scaled | {"log2_ratio": proteins["log2_ratio"] - shift}


def median_shift(proteins: Table) -> float:
    """The median log ratio of the proteins near the median, so that changed ones do not drag it."""
    values = proteins["log2_ratio"][proteins["status"] == Status.OK]
    if not len(values):
        return 0.0
    for _ in range(3):
        distance = np.abs(values - np.median(values))
        values = values[distance <= 3 * 1.4826 * np.median(distance)]
    return float(np.median(values))


def _medians(group: Column, value: Column, size: int) -> Column:
    ranked, counts = np.append(value[np.lexsort((value, group))], np.nan), np.bincount(group, minlength=size)
    starts = np.cumsum(counts) - counts
    return np.where(
        counts > 0, (ranked[starts + (counts - 1) // 2] + ranked[starts + counts // 2]) / 2, np.nan
    )


def _between_peptides(protein: Column, value: Column, variance: Column) -> float:
    """The variance at which differences between peptides of one protein have a normal's upper quartile."""
    order = np.argsort(protein, kind="stable")
    pair = np.diff(protein[order]) == 0
    excess = (
        np.diff(value[order]) ** 2 / special.ndtri(0.875) ** 2 - variance[order][1:] - variance[order][:-1]
    )
    return (
        float(max(np.quantile(excess[pair], 0.75) / 2, _LEAST_SPREAD**2))
        if pair.sum() >= 8
        else _DEFAULT_SPREAD**2
    )


def _robust_means(
    protein: Column, value: Column, variance: Column, side: Column, start: Column, usual: Column
) -> tuple[Column, Column]:
    centre, spread, exact = np.nan_to_num(start), usual, side == 0

    def total(terms: Column) -> Column:
        return np.bincount(protein, terms, len(start))

    count = total(exact)
    for _ in range(_STEPS):
        own = variance + spread[protein] + ~exact * 0.25**2
        residual = (value - centre[protein]) / np.sqrt(own)
        tail = (_TAIL_DOF + 1) / (_TAIL_DOF + residual**2)
        room = -side * residual
        hazard = np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi) / (special.ndtr(room) + _FALSE_BOUND)
        weight = np.where(exact, tail, np.clip(hazard * (hazard + room), 0, 1)) / own
        precision = total(weight) + 1e-12
        centre = centre + np.clip(
            total(np.where(exact, tail * residual, side * hazard) / np.sqrt(own)) / precision, -1, 1
        )
        # A protein whose peptides disagree more than usual gets a wider interval.
        squares = total(exact * tail * residual**2) * spread
        spread = np.maximum((_PRIOR_DOF * usual + squares) / (_PRIOR_DOF + np.maximum(count - 1, 0)), usual)
    outliers = total(exact * (tail < 0.3))
    between = total(exact * (value - centre[protein]) ** 2) / np.maximum(count, 1) ** 2
    information = total(np.where(exact, np.minimum(tail, 1) / own, weight)) + 1e-12
    # Without a clear majority there is no telling which peptides are the outliers.
    return centre, np.sqrt(1 / information + np.where(2 * outliers >= count, between, 0))
