"""A moderated test of each protein between two conditions, across biological specimens.

A sample that gives only a bound counts at that bound, with little weight. The change is then a bound too,
provided that the true values could only take it further from zero.
"""

from collections.abc import Collection
from enum import StrEnum

import numpy as np
from scipy import special

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, text_column
from o18jax.summary.design import Design, Samples
from o18jax.summary.linear_model import Fitted, Values, Variances, fit_changes, learn_variances
from o18jax.summary.moderation import q_values, variance_prior

BOUND_SE = 0.5  # log2; about how far one protein's bounds differ between samples
_OPPOSED_SHARE = 1 / 3  # bounds against a change may have this share of the weight of the bounds for it
_NO_WEIGHT = 1e-6


class Untested(StrEnum):
    CONTAMINANT = "contaminant"
    NO_RATIO = "no sample gives a ratio or a bound"
    OPPOSED_BOUNDS = "its bounds do not tell the direction"
    NOT_LINKED = "its samples do not link the two conditions"
    NO_REPLICATE = "no biological replicate"


def observations(proteins: Table) -> Table:
    """The input of `compare`: by protein and sample, a value with its error or a bound with its side."""
    low, high, se = proteins["ratio_low"], proteins["ratio_high"], proteins["log2_ratio_se"]
    side = ((low > 1) & np.isnan(high)).astype(np.int8) - ((high < 1) & np.isnan(low))
    value = np.log2(np.select([side > 0, side < 0], [low, high], proteins["ratio"]))
    return {
        "sample": proteins["sample"],
        "protein": proteins["protein"],
        "log2_ratio": np.where(proteins["status"] == Status.POOR_FIT, np.nan, value),
        "log2_ratio_se": np.where(side == 0, se, BOUND_SE),
        "side": side,
    }


def compare(
    observed: Table, samples: Samples, first: str, second: str, contaminants: Collection[str] = ()
) -> Table:
    """The table of comparisons, from all samples' `observations`. `log2_ratio` is first over second."""
    design = Design.of(samples, first, second)
    names, values = _as_matrices(observed, samples)
    known, bounded = np.isfinite(values.variance), values.side.any(axis=1)
    contaminant = np.array([name in contaminants for name in names], bool)
    plain = ~contaminant & ~bounded & known.any(axis=1)
    training = plain if plain.sum() >= 3 else ~contaminant
    variances = learn_variances(values.take(training), design)
    fitted, opposed = _fit_with_sound_bounds(values, design, variances)

    prior = variance_prior(fitted.squares[training], fitted.dof[training])
    dof = np.minimum(fitted.dof + prior.dof, fitted.dof[~contaminant].sum())
    unseen_label_effect = fitted.confounding**2 * _robust_mean_square(fitted.label_effect[plain])
    reasons = {
        Untested.CONTAMINANT: contaminant,
        Untested.NO_RATIO: ~known.any(axis=1),
        Untested.OPPOSED_BOUNDS: opposed & (np.isnan(fitted.change) | (fitted.dof == 0)),
        Untested.NOT_LINKED: np.isnan(fitted.change),
        # One pair of specimens is no replication, whatever the other proteins say of the variance.
        Untested.NO_REPLICATE: fitted.dof == 0,
    }
    reason = text_column(np.select(list(reasons.values()), list(reasons), ""))
    with np.errstate(invalid="ignore", divide="ignore"):
        moderated = (prior.dof * prior.variance + fitted.squares) / (prior.dof + fitted.dof)
        if not prior.dof:  # without a prior, replicates that agree by chance must not shrink the variance
            moderated = np.maximum(moderated, 1)
        se = np.sqrt(fitted.variance * moderated + unseen_label_effect)
        se = np.where(np.isfinite(fitted.change) & (dof > 0), se, np.nan)
        p = np.where(reason == "", 2 * special.stdtr(dof, -np.abs(fitted.change / se)), np.nan)
    is_bound = (fitted.raised + fitted.lowered > _NO_WEIGHT) & np.isfinite(fitted.change)
    return {
        "protein": names,
        "comparison": text_column([f"{first}/{second}"] * len(names)),
        "log2_ratio": fitted.change,
        "se": se,
        "p": p,
        "q": q_values(p),
        "samples": sum(known[:, design.pair == pair].any(axis=1) * 1 for pair in np.unique(design.pair)),
        "mixtures": known.sum(axis=1),
        "bound": text_column(np.where(is_bound, np.where(fitted.change > 0, "lower", "upper"), "")),
        "label_effect": np.where(bounded, np.nan, fitted.label_effect),
        "reason": reason,
    }


def _as_matrices(observed: Table, samples: Samples) -> tuple[Column, Values]:
    names = sorted(set(observed["protein"].tolist()))
    known = np.isfinite(observed["log2_ratio"] + observed["log2_ratio_se"])
    cells = _places(observed["protein"][known], names), _places(observed["sample"][known], samples)
    shape = len(names), len(samples)
    values = Values(np.zeros(shape), np.full(shape, np.inf), np.zeros(shape, np.int8))
    values.log2_ratio[cells] = observed["log2_ratio"][known]
    values.variance[cells] = observed["log2_ratio_se"][known] ** 2
    values.side[cells] = observed["side"][known]
    return text_column(names), values


def _places(column: Column, names: Collection[str]) -> Column:
    place = {name: number for number, name in enumerate(names)}
    return np.fromiter(map(place.__getitem__, column), int)


def _fit_with_sound_bounds(values: Values, design: Design, variances: Variances) -> tuple[Fitted, Column]:
    """The fits, and a mask of the proteins whose bounds could undo their change and were left out.

    For example, a protein that is absent from a common reference is not compared by two unrelated bounds.
    """
    fitted = fit_changes(values, design, variances)
    along = np.where(fitted.change > 0, fitted.raised, fitted.lowered)
    against = np.where(fitted.change > 0, fitted.lowered, fitted.raised)
    opposed = (against > _OPPOSED_SHARE * along + _NO_WEIGHT) & np.isfinite(fitted.change)
    log2_ratio, variance, side = values.take(opposed)
    exact = Values(log2_ratio, np.where(side == 0, variance, np.inf), 0 * side)
    for column, again in zip(fitted, fit_changes(exact, design, variances), strict=True):
        column[opposed] = again
    return fitted, opposed


def _robust_mean_square(effects: Column) -> float:
    """The variance of the effects about zero, estimated from the median of their squares."""
    known = effects[np.isfinite(effects)]
    return float(np.median(known**2) / special.chdtri(1, 0.5)) if len(known) else 0.0
