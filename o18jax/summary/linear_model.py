"""S4 for many proteins at once, by generalised least squares."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from o18jax.data.tables import Column
from o18jax.summary.design import Design, Rotation

_LEAST_VARIANCE, _MOST_VARIANCE = 1e-6, 10.0
_TEACHING_PROTEINS = 500  # that the two variances are learnt from
_CELLS = 200_000  # numbers in the largest array


class Values(NamedTuple):
    """[protein, sample]"""

    log2_ratio: Column  # zero where unknown
    variance: Column  # infinite there
    side: Column  # 1 where the truth lies above the value, -1 below it, else 0

    def take(self, rows: Column) -> Self:
        return type(self)(*(values[rows] for values in self))


class Variances(NamedTuple):
    biological: float  # of one specimen
    technical: float  # of one mixture


class Fitted(NamedTuple):
    change: Column  # NaN where the protein's samples cannot tell it
    variance: Column  # of the change, if the protein is as variable as is usual
    squares: Column  # of the residuals between specimens, in usual variances
    dof: Column  # of those
    label_effect: Column
    confounding: Column  # by how much the change would move with a label effect of 1
    raised: Column  # the weight of the bounds beyond which the change would be greater
    lowered: Column


class _Solved(NamedTuple):
    effects: Column  # [protein, effect]
    inverse: Column  # of the information
    projection: Column  # onto the effects that can be estimated
    squares: Column

    @property
    def rank(self) -> Column:
        return np.asarray(np.trace(self.projection, axis1=1, axis2=2).round())

    def estimate(self, contrast: Column) -> Column:
        estimable = np.abs(contrast @ self.projection - contrast).max(axis=1) < 1e-6
        return np.where(estimable, self.effects @ contrast, np.nan)


def learn_variances(values: Values, design: Design) -> Variances:
    """Each is that at which a typical protein's residuals are as large as expected."""
    count = min(_TEACHING_PROTEINS, len(values.variance), 10 * _proteins_at_once(design))
    some = values.take(np.linspace(0, len(values.variance) - 1, count).astype(int))
    technical = _matching(lambda trial: _Rotated.of(some, design, trial).between_replicates(design.fixed))
    rotated = _Rotated.of(some, design, technical)

    def between_specimens(biological: float) -> tuple[Column, Column]:
        fitted = rotated.fit(biological)
        return fitted.squares, fitted.dof

    return Variances(_matching(between_specimens), technical)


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
        """With a label effect, unless that leaves the change unknown or takes the last degree of freedom."""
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


def _matching(residuals: Callable[[float], tuple[Column, Column]]) -> float:
    """By bisection. `residuals` gives each protein's squares and degrees of freedom at a trial variance."""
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
