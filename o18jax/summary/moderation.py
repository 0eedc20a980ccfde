"""Empirical Bayes variances (Smyth 2004), and q-values."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from o18jax.data.tables import Column

_AS_GOOD_AS_INFINITE = 1e6


class VariancePrior(NamedTuple):
    """The scaled inverse chi-square that the proteins' variances follow."""

    dof: float
    variance: float


def variance_prior(squares: Column, dof: Column) -> VariancePrior:
    """Estimates the prior from each protein's residual sum of squares, by the moments of log variances."""
    variance, half = squares[dof > 0] / dof[dof > 0], dof[dof > 0] / 2
    if len(half) < 3:
        return VariancePrior(0.0, 1.0)
    variance = np.maximum(variance, 1e-5 * (np.median(variance) or 1))
    logs = np.log(variance * half) - special.digamma(half)
    excess = logs.var(ddof=1) - special.polygamma(1, half).mean()
    if excess <= special.polygamma(1, _AS_GOOD_AS_INFINITE):
        return VariancePrior(2 * _AS_GOOD_AS_INFINITE, float(variance.mean()))
    own = optimize.brentq(lambda trial: special.polygamma(1, trial) - excess, 1e-3, _AS_GOOD_AS_INFINITE)
    return VariancePrior(2 * own, float(np.exp(logs.mean() + special.digamma(own) - np.log(own))))


def q_values(p: Column) -> Column:
    """The q-values of Benjamini and Hochberg 1995. A p-value of NaN is left out, and gets NaN."""
    q = np.full(len(p), np.nan)
    q[np.isfinite(p)] = stats.false_discovery_control(p[np.isfinite(p)])
    return q
