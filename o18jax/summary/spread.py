"""How far the members of a group differ beyond their own errors: a peptide's ions, or a protein's peptides.

A member's log ratio is its group's plus a deviation with heavy tails. The deviation is a mixture of three
normals, with standard deviations of `SCALES` times the spread. The wider two together have the weight `tail`.

    spread^2 = common^2 + (excess * the member's standard error)^2                                      (S1)

`common`, `excess` and `tail` are learnt from each sample. `excess` is large in dense runs, where the standard
error of an imprecise ion is too small. The constants here were tuned on simulated runs.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table

SCALES = np.array([1, 2.5, 6])
OUTLIER_CHANCE = 0.005  # the chance that a member says nothing at all about its group
BETWEEN_IONS, BETWEEN_PEPTIDES = 0.005, 0.1  # log2: the prior medians of `common`
MEASURED_COLUMNS = ("status", "ratio", "ratio_low", "ratio_high", "log2_ratio_se")

_EXPECTED_EXCESS, _EXPECTED_TAIL = 0.2, 0.1  # prior medians
_PRIOR_SD = 0.7  # of the natural logarithms of `common`, `excess` and `tail`
_TERMS = np.stack(np.meshgrid(np.geomspace(0.002, 2, 32), np.geomspace(0.06, 1.5, 6)), axis=-1).reshape(-1, 2)
_TAILS = np.geomspace(0.015, 0.4, 5)
_LARGEST_SE = 1.0  # log2; larger standard errors, and the missing ones of bounds, count as this
_OUTLIER_SD = 3.0  # log2
_MOST_PAIRS = 1200


class Spread(NamedTuple):
    sd: Column  # [member]: the spread of S1, in log2
    tail: Column  # [member]: the weight of the two wider normals

    def take(self, rows: Column) -> "Spread":
        return Spread(self.sd[rows], self.tail[rows])


def scale_weights(tail: Column) -> Column:
    """The weights [scale, ...] of the three normals that make up a deviation."""
    return np.array([1 - tail, 0.8 * tail, 0.2 * tail])


def measured(table: Table) -> Column:
    """Each row's log2 ratio and standard error [row, 2]. The ratio is NaN unless its interval is closed."""
    has_ratio = np.isin(table["status"], [Status.OK, Status.IMPRECISE])
    closed = has_ratio & (table["ratio_high"] > table["ratio_low"])
    return np.column_stack([np.where(closed, np.log2(table["ratio"]), np.nan), table["log2_ratio_se"]])


def learn_spreads(sample: Column, group: Column, values: Column, expected: float) -> Spread:
    """Each member's spread, from its sample's number, its group's number and its `measured` values."""
    log2_ratio, se = values.T
    known = np.flatnonzero(np.isfinite(values).all(axis=1) & (np.bincount(group)[group] > 1))
    # Each member is paired with the next in precision, so that the order of the rows does not matter. Ties
    # go by late decimals of the ratio, since neighbours in the ratio itself would seem to agree.
    order = known[np.lexsort((log2_ratio[known] % 1e-4, se[known], group[known]))]
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(group[order]) == 0]
    terms = np.zeros((sample.max(initial=0) + 1, 3))
    for number in range(len(terms)):
        own = pairs[sample[pairs[:, 0]] == number]
        terms[number] = _from_pairs(np.diff(log2_ratio[own])[:, 0], se[own], expected)
    return Spread(_spread(terms[sample], se), terms[sample, 2])


def _spread(terms: Column, se: Column) -> Column:
    return np.asarray(np.hypot(terms[..., 0], terms[..., 1] * np.fmin(se, _LARGEST_SE)))


def _from_pairs(difference: Column, se: Column, expected: float) -> Column:
    """The posterior geometric means of `common`, `excess` and `tail`, from pairs and their `se` [pair, 2]."""
    step = len(difference) // _MOST_PAIRS + 1
    some = np.argsort(np.abs(difference), kind="stable")[step // 2 :: step]
    difference, se = difference[some, None], se[some]

    def normal(variance: Column | float) -> Column:
        return np.asarray(np.exp(-np.minimum(difference**2 / variance, 400) / 2) / np.sqrt(variance))

    first, second = (_spread(_TERMS, own[:, None]) ** 2 for own in se.T)  # [pair, terms]
    stated, weights = (se**2).sum(axis=1, keepdims=True), scale_weights(_TAILS)
    normals = np.array([[normal(stated + a**2 * first + b**2 * second) for a in SCALES] for b in SCALES])
    density = np.einsum("abt,abpk->tpk", weights * weights[:, None], normals)
    density += 2 * OUTLIER_CHANCE * normal(_OUTLIER_SD**2)
    trials = np.log(np.column_stack([np.tile(_TERMS, (len(_TAILS), 1)), _TAILS.repeat(len(_TERMS))]))
    log_medians = np.log([expected, _EXPECTED_EXCESS, _EXPECTED_TAIL])
    log_prior = -(((trials - log_medians) / _PRIOR_SD) ** 2).sum(axis=1) / 2
    weight = special.softmax(np.log(density).sum(axis=1).ravel() + log_prior)
    return np.asarray(np.exp((weight[:, None] * trials).sum(axis=0)))
