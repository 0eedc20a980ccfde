"""A smooth, monotone curve from consensus times to one run's, which false identifications do not bend.

    time = consensus + spline(consensus) + error                                                        (M1)

The spline is penalised for its curvature, by as much as cross-validation asks, and the errors get Tukey's
biweight.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate, ndimage, optimize

from o18jax.data.spread import SD_PER_MAD
from o18jax.data.tables import Column

FEWEST_ANCHORS = 6  # peptides that a run shares with the consensus
POINTS = 100  # at which a curve is stored
_ANCHORS_PER_KNOT, _MOST_KNOTS = 5, 40
_PENALTIES = np.geomspace(0.01, 1e5, 15)
_TUKEY = 4.685
_LEAST_SD = 0.5  # seconds
_MOST_SCATTER = 0.3  # the largest residual scatter, as a share of the scatter of the times themselves


class AlignmentError(Exception):
    """A run cannot be aligned. The message tells the user why."""


class Alignment(NamedTuple):
    consensus: Column  # ascending [point]
    time: Column  # in the run
    sd: float  # of a predicted time, in seconds
    anchors: int  # the number of peptides that the curve rests on

    def to_run(self, consensus: Column) -> Column:
        """Converts consensus times to the run's. Beyond the anchors, the nearest anchor's shift holds."""
        return np.asarray(consensus + np.interp(consensus, self.consensus, self.time - self.consensus))

    def to_consensus(self, time: Column) -> Column:
        return np.asarray(time + np.interp(time, self.time, self.consensus - self.time))


def align(consensus: Column, time: Column) -> Alignment:
    """Fits the curve to the peptides that a run shares with the consensus, or raises `AlignmentError`."""
    if len(time) < FEWEST_ANCHORS or not np.ptp(consensus):
        shared = f"it shares {len(time)} identified peptides with the other runs"
        raise AlignmentError(f"{shared}, and {FEWEST_ANCHORS} are needed")
    order = np.lexsort((time, consensus))
    consensus, shift = consensus[order], (time - consensus)[order]
    knots = np.linspace(consensus[0], consensus[-1], min(len(time) // _ANCHORS_PER_KNOT + 2, _MOST_KNOTS))
    step = knots[1] - knots[0]
    knots = np.r_[knots[0] - step * np.arange(3, 0, -1), knots, knots[-1] + step * np.arange(1, 4)]
    basis = interpolate.BSpline.design_matrix(consensus, knots, 3, extrapolate=True).toarray()

    residual = shift - ndimage.median_filter(shift, max(len(time) // 15, 7) | 1, mode="mirror")
    for _ in range(6):
        weight = np.maximum(1 - (residual / (_TUKEY * _robust_sd(residual))) ** 2, 0) ** 2
        coefficients, freedom = _smoothest_fit(basis, shift, weight)
        residual = shift - basis @ coefficients
    # A new peptide's error includes that of the curve.
    sd = _robust_sd(residual) / max(1 - freedom / weight.sum(), 0.3)
    if sd > _MOST_SCATTER * np.std(time):
        scatter = f"{len(time)} peptides scatter by {sd:.0f} s"
        raise AlignmentError(f"its times do not follow those of the other runs: {scatter}")
    grid = np.linspace(consensus[0], consensus[-1], POINTS)
    curve = optimize.isotonic_regression(grid + interpolate.BSpline(knots, coefficients, 3)(grid)).x
    return Alignment(grid, curve + 1e-9 * grid, sd, int(np.count_nonzero(weight)))


def _robust_sd(residual: Column) -> float:
    return max(SD_PER_MAD * float(np.median(np.abs(residual))), _LEAST_SD)


def _smoothest_fit(basis: Column, shift: Column, weight: Column) -> tuple[Column, float]:
    """The coefficients with the least generalised cross-validation error, and their degrees of freedom."""
    gram, moment = basis.T @ (weight[:, None] * basis), basis.T @ (weight * shift)
    curvature = np.diff(np.eye(len(gram)), 2, axis=0)
    penalties = _PENALTIES[:, None, None] * (curvature.T @ curvature)
    inverse = np.linalg.inv(gram + penalties + 1e-9 * np.eye(len(gram)))
    coefficients, freedom = inverse @ moment, np.einsum("pij,ji->p", inverse, gram)
    error = (shift - coefficients @ basis.T) ** 2 @ weight
    # A degree of freedom counts 1.4 times, or cross-validation would follow the noise (Kim and Gu 2004).
    best = np.argmin(error / np.maximum(weight.sum() - 1.4 * freedom, 1e-3) ** 2)
    return coefficients[best], float(freedom[best])
