"""A moderated test of each protein or site between conditions, across biological specimens.

A sample that gives only a bound counts at that bound, with little weight. The change is then a bound too,
provided that the true values could only take it further from zero.
"""

from collections.abc import Collection
from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from o18jax.data.medium import ratio_tables
from o18jax.data.sheet import Samples
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, text_column
from o18jax.summary.contrasts import Contrast
from o18jax.summary.design import Design, covariate_names, without_covariates
from o18jax.summary.linear_model import Fitted, Values, Variances, fit_changes, learn_variances
from o18jax.summary.moderation import q_values, variance_prior

BOUND_SE = 0.5  # log2; about how far one protein's bounds differ between samples
_OPPOSED_SHARE = 1 / 3  # bounds against a change may have this share of the weight of the bounds for it
_NO_WEIGHT = 1e-6


class Untested(StrEnum):
    CONTAMINANT = "contaminant"
    CONFOUNDED = "the design cannot tell this effect from a covariate"
    NO_RATIO = "no sample gives a ratio or a bound"
    OPPOSED_BOUNDS = "its bounds do not tell the direction"
    NOT_LINKED = "its samples do not link the two conditions"
    NO_REPLICATE = "no biological replicate"


class Observed(NamedTuple):
    """The log2 ratios of proteins or sites in all samples, as matrices [name, sample].

    With three channels, every sample has a second column for its medium/light, in the order of `by_ratio`.
    """

    names: Column  # sorted
    values: Values

    @classmethod
    def of(cls, rows: Table, samples: Samples) -> Self:
        """Arranges the `observations` of all samples."""
        names = sorted(set(rows["name"].tolist()))
        known = np.isfinite(rows["log2_ratio"] + rows["log2_ratio_se"])
        columns = _places(rows["sample"], samples) + len(samples) * rows.get("is_medium", 0)
        cells = _places(rows["name"][known], names), columns[known]
        shape = len(names), sum(len(channels.names) - 1 for channels in samples.values())
        values = Values(np.zeros(shape), np.full(shape, np.inf), np.zeros(shape, np.int8))
        values.log2_ratio[cells] = rows["log2_ratio"][known]
        values.variance[cells] = rows["log2_ratio_se"][known] ** 2
        values.side[cells] = rows["side"][known]
        return cls(text_column(names), values)

    def less(self, other: Self, names: Column) -> Self:
        """Each row less the row of `other` that `names` gives it. A bound in `other` leaves no value."""
        place = {name: row for row, name in enumerate(other.names.tolist())}
        rows = np.array([place.get(name, -1) for name in names.tolist()], int)
        own, variance = self.values, np.full_like(self.values.variance, np.inf)
        log2_ratio, theirs = own.log2_ratio.copy(), other.values.take(rows[rows >= 0])
        log2_ratio[rows >= 0] -= theirs.log2_ratio
        variance[rows >= 0] = np.where(theirs.side == 0, theirs.variance, np.inf)
        side = own.side * np.isfinite(variance)
        return self._replace(values=Values(log2_ratio, own.variance + variance, side))


def observations(table: Table, key: str = "protein") -> Table:
    """For each ratio in a table of proteins or sites, a value with its error or a bound with its side."""
    ratios = ratio_tables(table).items()
    return concatenate_tables([_observations(own, key, channel) for channel, own in ratios])


def _observations(table: Table, key: str, channel: str) -> Table:
    low, high, se = table["ratio_low"], table["ratio_high"], table["log2_ratio_se"]
    side = ((low > 1) & np.isnan(high)).astype(np.int8) - ((high < 1) & np.isnan(low))
    value = np.log2(np.select([side > 0, side < 0], [low, high], table["ratio"]))
    return {
        "sample": table["sample"],
        "name": table[key],
        "log2_ratio": np.where(table["status"] == Status.POOR_FIT, np.nan, value),
        "log2_ratio_se": np.where(side == 0, se, BOUND_SE),
        "side": side,
        "is_medium": np.full(len(side), channel == "medium"),
    }


def compare(
    observed: Observed, samples: Samples, contrast: Contrast, contaminants: Collection[str] = ()
) -> Table:
    """The tests, with a row for each of the observed names.

    `log2_ratio` is the first group over the second.
    """
    design, (names, values) = Design.of(samples, contrast), observed
    known, bounded = np.isfinite(values.variance), values.side.any(axis=1)
    contaminant = np.array([name in contaminants for name in names], bool)
    plain = ~contaminant & ~bounded & known.any(axis=1)
    training = plain if plain.sum() >= 3 else ~contaminant
    variances = learn_variances(values.take(training), design)
    fitted, opposed = _fit_with_sound_bounds(values, design, variances)

    prior = variance_prior(fitted.squares[training], fitted.dof[training])
    dof = np.minimum(fitted.dof + prior.dof, fitted.dof[~contaminant].sum())
    unseen_label_effect = fitted.confounding**2 * _robust_mean_square(fitted.any_label_effect[plain])
    reasons = {
        Untested.CONTAMINANT: contaminant,
        Untested.CONFOUNDED: np.full(len(names), bool(confounding_covariates(samples, contrast))),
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
        t = np.where(reason == "", fitted.change / se, np.nan)
        f = t**2 / fitted.tested
    p = special.fdtrc(fitted.tested, dof, f)

    def of_two_groups(column: Column) -> Column:
        return np.full(len(names), np.nan) if contrast.is_f_test else column

    is_bound = (fitted.raised + fitted.lowered > _NO_WEIGHT) & np.isfinite(of_two_groups(fitted.change))
    return {
        "comparison": text_column([contrast.name] * len(names)),
        "log2_ratio": of_two_groups(fitted.change),
        "se": of_two_groups(se),
        "p": p,
        "q": q_values(p),
        "samples": sum(known[:, design.pair == pair].any(axis=1) * 1 for pair in np.unique(design.pair)),
        "mixtures": known.reshape(len(names), design.ratios, len(samples)).any(axis=1).sum(axis=1),
        "bound": text_column(np.where(is_bound, np.where(fitted.change > 0, "lower", "upper"), "")),
        "label_effect": np.where(bounded, np.nan, fitted.label_effect),
        "reason": reason,
        "replicates_first": of_two_groups(fitted.replicates_first),
        "replicates_second": of_two_groups(fitted.replicates_second),
        "statistic": f if contrast.is_f_test else t,
    }


def confounding_covariates(samples: Samples, contrast: Contrast) -> list[str]:
    """The covariates that keep a contrast from being estimated, although the mixtures link its conditions."""

    def is_estimable(samples: Samples) -> bool:
        return Design.of(samples, contrast).is_estimable

    names = covariate_names(samples)
    if not names or is_estimable(samples) or not is_estimable(without_covariates(samples, names)):
        return []
    return [name for name in names if is_estimable(without_covariates(samples, [name]))] or names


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
