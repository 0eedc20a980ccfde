"""Fits the linear model S4 of `design.py` to many proteins at once, by generalised least squares."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from o18jax.data.tables import Column
from o18jax.summary.design import Design, Rotation

_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 10.0
_TRAINING_PROTEINS = 500  # the most proteins from which the two variances are learnt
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
    change: Column  # [protein], like the other fields: the log2 fold change, or NaN if it is not estimable
    variance: Column  # the change's variance, if the protein is as variable as a typical one
    squares: Column  # the residual sum of squares between specimens, in units of the typical variance
    dof: Column  # the degrees of freedom of `squares`
    label_effect: Column
    confounding: Column  # by how much the change would move with a label effect of 1
    raised: Column  # the total weight of the bounds whose true values would raise the change
    lowered: Column  # the total weight of the bounds whose true values would lower it


class _Solved(NamedTuple):
    effects: Column  # [protein, effect]
    inverse: Column  # the pseudoinverse of the information matrix
    projection: Column  # the projection onto the effects that can be estimated
    squares: Column  # the weighted residual sum of squares

    @property
    def rank(self) -> Column:
        return np.asarray(np.trace(self.projection, axis1=1, axis2=2).round())

    def estimate(self, contrast: Column) -> Column:
        estimable = np.abs(contrast @ self.projection - contrast).max(axis=1) < 1e-6
        return np.where(estimable, self.effects @ contrast, np.nan)


def learn_variances(values: Values, design: Design) -> Variances:
    """The technical and biological variances at which the median protein's residuals are as expected."""
    count = min(_TRAINING_PROTEINS, len(values.variance), 10 * _proteins_at_once(design))
    some = values.take(np.linspace(0, len(values.variance) - 1, count).astype(int))
    technical = _bisect(lambda trial: _Rotated.of(some, design, trial).between_replicates(design.fixed))
    rotated = _Rotated.of(some, design, technical)

    def between_specimens(biological: float) -> tuple[Column, Column]:
        fitted = rotated.fit(biological)
        return fitted.squares, fitted.dof

    return Variances(_bisect(between_specimens), technical)


def fit_changes(values: Values, design: Design, variances: Variances) -> Fitted:
    rows, size = np.arange(len(values.variance)), _proteins_at_once(design)
    parts = (
        _Rotated.of(values.take(some), design, variances.technical).fit(variances.biological)
        for some in np.split(rows, rows[size::size])
    )
    return Fitted(*map(np.concatenate, zip(*parts, strict=True)))


class _Rotated(NamedTuple):
    values: Values
    rotation: Rotation
    observed: Column  # [protein, observation]

    @classmethod
    def of(cls, values: Values, design: Design, technical: float) -> Self:
        rotation = Rotation.of(design, values.variance + technical)
        return cls(values, rotation, rotation.forward(values.log2_ratio[..., None])[..., 0])

    def fit(self, biological: float) -> Fitted:
        """Fits with a label effect, unless that hides the change or takes the last degree of freedom."""
        design = self.rotation.design
        full, plain = self._fit(design.fixed, biological), self._fit(design.without_label(), biological)
        use_full = np.isfinite(full.change) & (full.dof >= np.minimum(plain.dof, 1))
        return Fitted(*np.where(use_full, full, plain))._replace(label_effect=full.label_effect)

    def between_replicates(self, fixed: Column) -> tuple[Column, Column]:
        """The squared residuals of the technical replicates, and their degrees of freedom."""
        technical = self.rotation.load == 0
        solved = _solve(self.rotation.forward(fixed), self.observed, technical * 1.0)
        return solved.squares, technical.sum(axis=1) - (self.rotation.scale == 0).sum(axis=1) - solved.rank

    def _fit(self, fixed: Column, biological: float) -> Fitted:
        rotation, contrast = self.rotation, self.rotation.design.contrast
        columns, weight = rotation.forward(fixed), 1 / (1 + biological * rotation.load)
        solved, (squares, dof) = _solve(columns, self.observed, weight), self.between_replicates(fixed)
        # The change is the sum of the samples' values, each times its influence.
        influence = rotation.back(weight * np.einsum("poe,pe->po", columns, contrast @ solved.inverse))
        return Fitted(
            change=solved.estimate(contrast),
            variance=contrast @ solved.inverse @ contrast + rotation.design.lone_specimens * biological,
            squares=np.maximum(solved.squares - squares, 0),
            dof=(rotation.scale > 0).sum(axis=1) - solved.rank - dof,
            label_effect=solved.estimate(rotation.design.label),
            confounding=influence.sum(axis=1),
            raised=np.maximum(influence * self.values.side, 0).sum(axis=1),
            lowered=np.maximum(-influence * self.values.side, 0).sum(axis=1),
        )


def _solve(columns: Column, observed: Column, weight: Column) -> _Solved:
    information = np.einsum("poa,pob->pab", weight[..., None] * columns, columns)
    inverse = np.linalg.pinv(information, rcond=1e-10, hermitian=True)
    effects = np.einsum("pab,pb->pa", inverse, np.einsum("pob,po->pb", columns, weight * observed))
    residual = observed - np.einsum("poa,pa->po", columns, effects)
    return _Solved(effects, inverse, inverse @ information, (weight * residual**2).sum(axis=1))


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


def _proteins_at_once(design: Design) -> int:
    return _CELLS // max(design.fixed.size, sum(shared.size for _, shared in design.blocks)) + 1
