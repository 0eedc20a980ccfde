"""Fits the linear model S4 of `design.py` to many proteins at once, by generalised least squares."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from o18jax.data.tables import Column
from o18jax.executor import in_threads
from o18jax.summary.design import Block, Design
from o18jax.summary.rotation import Rotation, log_pseudodeterminant

_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 10.0
_TRAINING_PROTEINS = 500  # the most proteins from which the two variances are learnt
# The technical shares of a channel's variance that are tried. Where the data cannot tell, a prior decides.
_TECHNICAL_SHARES = (0.0, 0.05, 0.12, 0.22, 0.35, 0.5, 0.65, 0.8, 0.95)
_USUAL_SHARE, _SHARE_SD = 0.35, 0.25
_CELLS = 200_000  # the size of the largest array, which sets how many proteins are fitted at once


class Values(NamedTuple):
    log2_ratio: Column  # [protein, sample], like the other fields; zero where there is no value
    variance: Column  # infinite where there is no value
    side: Column  # 1 where the truth lies above the value, -1 below it, else 0

    def take(self, rows: Column) -> Self:
        return type(self)(*(values[rows] for values in self))


class Variances(NamedTuple):
    biological: float  # of one specimen
    technical: float  # of one mixture


class Fitted(NamedTuple):
    """For an F-test, `change` is the combination of the tested differences that is the most significant."""

    change: Column  # [protein], like the other fields: the log2 fold change, or NaN if it is not estimable
    variance: Column  # the change's variance, if the protein is as variable as a typical one
    squares: Column  # the residual sum of squares between specimens, in units of the typical variance
    dof: Column  # the degrees of freedom of `squares`
    tested: Column  # how many independent differences can be estimated: an F-test's first dof
    label_effect: Column  # of the heavy channel against the light one
    any_label_effect: Column  # the same, or else that between two other channels, if it can be estimated
    confounding: Column  # by how much the change would typically move with label effects of 1
    raised: Column  # the total weight of the bounds whose true values would raise the change
    lowered: Column  # the total weight of the bounds whose true values would lower it
    replicates_first: Column  # the biological replicates of the first group that bear on the change
    replicates_second: Column


class _Solved(NamedTuple):
    effects: Column  # [protein, effect]
    inverse: Column  # the pseudoinverse of the information matrix
    projection: Column  # the projection onto the effects that can be estimated
    squares: Column  # the weighted residual sum of squares

    @property
    def rank(self) -> Column:
        return np.asarray(np.trace(self.projection, axis1=1, axis2=2).round())

    def estimable_part(self, contrast: Column) -> Column:
        """The differences [protein, difference, effect], less the combinations that cannot be estimated."""
        lost = contrast - contrast @ self.projection
        values, vectors = np.linalg.eigh(lost @ lost.swapaxes(1, 2))
        kept = vectors * (values < 1e-10)[:, None]
        return np.asarray(kept @ kept.swapaxes(1, 2) @ contrast)

    def estimate(self, weights: Column) -> Column:
        """Each protein's weighted sum of effects, or NaN if its weights [protein, effect] are all zero."""
        return np.where(weights.any(axis=1), (weights * self.effects).sum(axis=1), np.nan)


def learn_variances(values: Values, design: Design) -> Variances:
    """The technical and biological variances at which the median protein's residuals are as expected."""
    blocks = design.blocks()
    count = min(_TRAINING_PROTEINS, len(values.variance), 10 * _proteins_at_once(design, blocks))
    some = values.take(np.linspace(0, len(values.variance) - 1, count).astype(int))

    def between_replicates(technical: float) -> tuple[Column, Column]:
        rotated = _Rotated.of(some, design, blocks, technical)
        return rotated.between_replicates(rotated.columns)

    technical = _bisect(between_replicates)
    rotated = _Rotated.of(some, design, blocks, technical)

    def between_specimens(biological: float) -> tuple[Column, Column]:
        fitted = rotated.fit(biological)
        return fitted.squares, fitted.dof

    biological = _bisect(between_specimens)
    # Without technical replicates, the technical variance passes for biological. That does no harm with two
    # channels. With three, both ratios of a mixture share a pool's error, but not the specimens' variation.
    if design.ratios > 1 and not (rotated.between_replicates(rotated.columns)[1] > 0).any():
        return _divided_variance(some, design, blocks, biological)
    return Variances(biological, technical)


def _divided_variance(values: Values, design: Design, blocks: list[Block], rough: float) -> Variances:
    """The two variances in their likeliest proportion. `rough` is a guess at a channel's sum of the two."""

    def divided(total: float, share: float) -> tuple["_Rotated", Variances]:
        variances = Variances((1 - share) * total, 2 * share * total)  # a ratio has two channels' errors
        return _Rotated.of(values, design, blocks, variances.technical), variances

    def deviance(share: float) -> float:
        rotated, variances = divided(rough, share)
        return rotated.deviance(variances.biological) + ((share - _USUAL_SHARE) / _SHARE_SD) ** 2

    share = min(_TECHNICAL_SHARES, key=deviance)

    def between_specimens(total: float) -> tuple[Column, Column]:
        rotated, variances = divided(total, share)
        fitted = rotated.fit(variances.biological)
        return fitted.squares, fitted.dof

    return divided(_bisect(between_specimens), share)[1]


def fit_changes(values: Values, design: Design, variances: Variances) -> Fitted:
    blocks = design.blocks()

    def fit(rows: Column) -> Fitted:
        return _Rotated.of(values.take(rows), design, blocks, variances.technical).fit(variances.biological)

    rows, size = np.arange(len(values.variance)), _proteins_at_once(design, blocks)
    return Fitted(*map(np.concatenate, zip(*in_threads(fit, np.split(rows, rows[size::size])), strict=True)))


class _Rotated(NamedTuple):
    values: Values
    design: Design
    rotation: Rotation
    observed: Column  # [protein, observation]
    columns: Column  # the design matrix [protein, observation, effect], with the label effect

    @classmethod
    def of(cls, values: Values, design: Design, blocks: list[Block], technical: float) -> Self:
        rotation = Rotation.of(blocks, values.variance + technical)
        observed = rotation.forward(values.log2_ratio[..., None])[..., 0]
        columns = rotation.forward(design.fixed(rotation.scale > 0, label=True))
        return cls(values, design, rotation, observed, columns)

    def fit(self, biological: float) -> Fitted:
        """Fits with a label effect, unless that hides a difference or takes the last degree of freedom."""
        full = self._fit(self.columns, biological)
        plain = self._fit(self.columns * (1 - self.design.label.sum(axis=0)), biological)
        use_full = np.isfinite(full.change) & (full.tested == plain.tested)
        use_full &= full.dof >= np.minimum(plain.dof, 1)
        chosen = Fitted(*np.where(use_full, full, plain))
        return chosen._replace(label_effect=full.label_effect, any_label_effect=full.any_label_effect)

    def deviance(self, biological: float) -> float:
        """Minus twice the restricted log likelihood of all proteins, each with a scale of its own."""
        weight = np.nan_to_num(1 / (1 + biological * self.rotation.load))
        solved = _solve(self.columns, self.observed, weight)
        dof = self.rotation.observations - solved.rank
        determinants = self.rotation.log_determinant(biological) - log_pseudodeterminant(solved.inverse)
        telling = (dof > 1) & (solved.squares > 0)
        return float((determinants[telling] + dof[telling] * np.log(solved.squares[telling])).sum())

    def between_replicates(self, columns: Column) -> tuple[Column, Column]:
        """The squared residuals of the technical replicates, and their degrees of freedom."""
        technical = self.rotation.load == 0
        count = technical.sum(axis=1) - (self.rotation.scale == 0).sum(axis=1)
        if not count.any():
            return np.zeros(len(count)), count
        solved = _solve(columns, self.observed, technical * 1.0)
        return solved.squares, count - solved.rank

    def _fit(self, columns: Column, biological: float) -> Fitted:
        design, rotation = self.design, self.rotation
        weight = np.nan_to_num(1 / (1 + biological * rotation.load))
        solved, (squares, dof) = _solve(columns, self.observed, weight), self.between_replicates(columns)
        # A condition with one specimen is as uncertain as that specimen is variable.
        lone = np.pad(design.lone, (0, design.effects - len(design.lone)))
        covariance = solved.inverse + np.diag(biological * lone)
        contrast, tested = _strongest(solved.estimable_part(design.contrast), solved.effects, covariance)
        # The change is the sum of the samples' values, each times its influence.
        influence = rotation.back(weight * (columns @ (solved.inverse @ contrast[..., None]))[..., 0])
        bearing = np.abs(influence) > 1e-9 * np.abs(influence).max(axis=1, keepdims=True)
        first, second = ((1.0 * bearing @ side > 0).sum(axis=1) for side in design.sides[:2])
        labels = np.array(
            [solved.estimate(solved.estimable_part(own)[:, 0]) for own in design.label_differences]
        )
        # Each channel's label has an effect of its own, with half the variance of that between two channels.
        on_channels = influence @ design.channels
        confounding = np.sqrt(((on_channels**2).sum(axis=1) + on_channels.sum(axis=1) ** 2) / 2)
        return Fitted(
            change=solved.estimate(contrast),
            variance=np.einsum("pa,pab,pb->p", contrast, covariance, contrast),
            squares=np.maximum(solved.squares - squares, 0),
            dof=rotation.observations - solved.rank - dof,
            tested=tested,
            label_effect=labels[0],
            any_label_effect=labels[np.isfinite(labels).argmax(axis=0), np.arange(labels.shape[1])],
            confounding=confounding,
            raised=np.maximum(influence * self.values.side, 0).sum(axis=1),
            lowered=np.maximum(-influence * self.values.side, 0).sum(axis=1),
            replicates_first=first,
            replicates_second=second,
        )


def _strongest(differences: Column, effects: Column, covariance: Column) -> tuple[Column, Column]:
    """The combination [protein, effect] of the differences with the largest t, and the differences' rank.

    The square of that t is the Wald statistic of all the differences together (Scheffe 1953).
    """
    if differences.shape[1] == 1:
        return differences[:, 0], np.asarray(differences.any(axis=(1, 2)), int)
    own = differences @ covariance @ differences.swapaxes(1, 2)
    precision = np.linalg.pinv(own, rcond=1e-10, hermitian=True)
    combined = ((precision @ differences @ effects[..., None]) * differences).sum(axis=1)
    size = np.abs(combined).sum(axis=1, keepdims=True) / 2  # scaled like a difference of two means
    return combined / np.where(size > 0, size, 1), np.einsum("pab,pba->p", precision, own).round()


def _solve(columns: Column, observed: Column, weight: Column) -> _Solved:
    weighted = (weight[..., None] * columns).swapaxes(1, 2)
    information = weighted @ columns
    inverse = np.linalg.pinv(information, rcond=1e-10, hermitian=True)
    effects = inverse @ (weighted @ observed[..., None])
    residual = observed - (columns @ effects)[..., 0]
    return _Solved(effects[..., 0], inverse, inverse @ information, (weight * residual**2).sum(axis=1))


def _bisect(residuals: Callable[[float], tuple[Column, Column]]) -> float:
    """The variance at which `residuals` (sums of squares, and their dof) have a chi-square's median."""
    low, high = _LEAST_VARIANCE, _MOST_VARIANCE
    for _ in range(10):
        trial = float(np.sqrt(low * high))
        squares, dof = residuals(trial)
        if not (dof > 0).any():
            break
        too_small = np.median(squares[dof > 0] / special.chdtri(dof[dof > 0], 0.5)) > 1
        low, high = (trial, high) if too_small else (low, trial)
    return low


def _proteins_at_once(design: Design, blocks: list[Block]) -> int:
    shared = sum(block.shared_specimens.size for block in blocks)
    return _CELLS // max(len(design.pair) * design.effects, shared) + 1
