"""A moderated test of each protein between two conditions, across biological samples (Smyth 2004).

Each sample measures log(heavy condition) - log(light condition). One linear model therefore covers direct
mixtures, label swaps and a common reference.
"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from o18jax.data.tables import Column, Table, text_column

Design = Mapping[str, tuple[str, str]]  # each sample's light and heavy condition


def can_compare(design: Design, first: str, second: str) -> bool:
    rows, contrast = _matrices(design, first, second)
    return bool(np.allclose(contrast @ np.linalg.pinv(rows) @ rows, contrast) and contrast.any())


def compare(proteins: Table, design: Design, first: str, second: str) -> Table:
    """`log2_ratio` is that of first over second."""
    names, protein = np.unique(proteins["protein"], return_inverse=True)
    place = {sample: number for number, sample in enumerate(design)}
    value, variance = np.full((2, len(names), len(design)), np.nan)
    cells = protein, np.array([place[sample] for sample in proteins["sample"]], int)
    value[cells], variance[cells] = proteins["log2_ratio"], proteins["log2_ratio_se"] ** 2
    known = np.isfinite(value + variance)
    value, variance = np.where(known, value, 0.0), np.where(known, variance, np.inf)
    rows, contrast = _matrices(design, first, second)

    def regress(biological: float) -> tuple[Column, Column, Column, Column]:
        weight = 1 / (variance + biological)
        gram = np.einsum("ps,sa,sb->pab", weight, rows, rows)
        inverse = np.linalg.pinv(gram, rcond=1e-10, hermitian=True)
        effects, kept = np.einsum("pab,sb,ps->pa", inverse, rows, weight * value), inverse @ gram
        squares = (weight * (value - np.einsum("pa,sa->ps", effects, rows)) ** 2).sum(axis=1)
        estimable = np.abs(contrast @ kept - contrast).max(axis=1) < 1e-6
        dof = known.sum(axis=1) - np.trace(kept, axis1=1, axis2=2).round()
        return np.where(estimable, effects @ contrast, np.nan), contrast @ inverse @ contrast, squares, dof

    # The weights need the biological variance: that at which a typical protein's residuals are as expected.
    low, high = np.log(1e-6), np.log(10.0)
    for _ in range(12):
        change, scale, squares, dof = regress(np.exp((low + high) / 2))
        too_small = (dof > 0).any() and np.median(squares[dof > 0] / special.chdtri(dof[dof > 0], 0.5)) > 1
        low, high = ((low + high) / 2, high) if too_small else (low, (low + high) / 2)
    prior_dof, prior_variance = _prior(squares, dof)
    total_dof = np.minimum(dof + prior_dof, dof.sum())
    with np.errstate(invalid="ignore", divide="ignore"):
        se = np.sqrt(scale * (prior_dof * prior_variance + squares) / (prior_dof + dof))
        se = np.where(np.isfinite(change) & (total_dof > 0), se, np.nan)
        # One sample alone is no replication, whatever the other proteins say of the variance.
        p = np.where(dof > 0, 2 * special.stdtr(total_dof, -np.abs(change / se)), np.nan)
    label = text_column([f"{first}/{second}"] * len(names))
    return {
        "protein": names,
        "comparison": label,
        "log2_ratio": change,
        "se": se,
        "p": p,
        "q": q_values(p),
        "samples": known.sum(axis=1),
    }


def q_values(p: Column) -> Column:
    """Benjamini and Hochberg 1995."""
    from scipy.stats import false_discovery_control  # slow to load, and only comparisons need it

    q = np.full(len(p), np.nan)
    q[np.isfinite(p)] = false_discovery_control(p[np.isfinite(p)])
    return q


def _matrices(design: Design, first: str, second: str) -> tuple[Column, Column]:
    conditions = np.array(sorted({condition for pair in design.values() for condition in pair}))
    rows = np.array([(conditions == heavy) * 1.0 - (conditions == light) for light, heavy in design.values()])
    present = first in conditions and second in conditions
    return rows, ((conditions == first) * 1.0 - (conditions == second)) * present


def _prior(squares: Column, dof: Column) -> tuple[float, float]:
    """The scaled inverse chi-square that the proteins' variances follow, from the moments of their logs."""
    half = dof[dof > 0] / 2
    if len(half) < 3:
        return 0.0, 1.0
    logs = np.log(np.maximum(squares[dof > 0], 1e-12) / 2) - special.digamma(half)
    excess = logs.var(ddof=1) - special.polygamma(1, half).mean()
    grid = np.geomspace(0.1, 500, 400)
    prior_half = float(np.interp(-excess, -special.polygamma(1, grid), grid))
    return 2 * prior_half, float(np.exp(logs.mean() + special.digamma(prior_half) - np.log(prior_half)))
