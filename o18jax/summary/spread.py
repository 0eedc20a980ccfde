"""How far the members of a group differ beyond their own errors: a peptide's ions, or a protein's peptides.

A member's log ratio is its group's plus a deviation with heavy tails. That is a mixture of normals, whose
deviations are `SCALES` times the member's spread:

    spread^2 = common^2 + (excess * its own standard error)^2                                           (S1)

Both terms are learnt from each sample. The second is large in dense runs, where a doubtful ion is more
doubtful than it knows. The constants here were set by hand on simulated runs.
"""

import numpy as np
from scipy import special

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table

SCALES, SCALE_WEIGHTS = np.array([1, 2.5, 6]), np.array([0.8, 0.16, 0.04])
OUTLIER_CHANCE = 0.005  # that a member says nothing at all about its group
BETWEEN_IONS, BETWEEN_PEPTIDES = 0.01, 0.1  # log2: the common terms that are expected before any pair is seen
MEASURED_COLUMNS = ("status", "ratio", "ratio_low", "ratio_high", "log2_ratio_se")

_EXPECTED_EXCESS = 0.2
_PRIOR_SD = 0.7  # of the natural logarithm of either term
_TRIALS = np.stack(np.meshgrid(np.geomspace(0.005, 2, 22), np.geomspace(0.06, 1.5, 8)), axis=-1).reshape(
    -1, 2
)
_LARGEST_SE = 1.0  # log2; it stands for that of a bound too
_OUTLIER_SD = 3.0  # log2
_MOST_PAIRS = 1500


def measured(table: Table) -> Column:
    """The log2 ratio and its standard error [row, 2]. The ratio is NaN unless its interval is closed."""
    closed = np.isin(table["status"], [Status.OK, Status.IMPRECISE]) & (
        table["ratio_high"] > table["ratio_low"]
    )
    return np.column_stack([np.where(closed, np.log2(table["ratio"]), np.nan), table["log2_ratio_se"]])


def learn_spreads(sample: Column, group: Column, values: Column, expected: float) -> Column:
    """Each member's, in log2. Samples and groups are numbers, and `values` are those of `measured`."""
    (log2_ratio, se), known = values.T, np.flatnonzero(np.isfinite(values).all(axis=1))
    # Each member is paired with the next in precision, so that the order of the rows does not matter. Ties go by
    # late decimals of the ratio, since neighbours in the ratio itself would seem to agree.
    order = known[np.lexsort((log2_ratio[known] % 1e-4, se[known], group[known]))]
    pairs = np.column_stack([order[:-1], order[1:]])[np.diff(group[order]) == 0]
    terms = np.zeros((sample.max(initial=0) + 1, 2))
    for number in range(len(terms)):
        own = pairs[sample[pairs[:, 0]] == number]
        terms[number] = _from_pairs(np.diff(log2_ratio[own])[:, 0], se[own], expected)
    return _spread(terms[sample], se)


def _spread(terms: Column, se: Column) -> Column:
    return np.asarray(np.hypot(terms[..., 0], terms[..., 1] * np.fmin(se, _LARGEST_SE)))


def _from_pairs(difference: Column, se: Column, expected: float) -> Column:
    """The geometric mean of each term's posterior. `se` is [pair, 2]."""
    step = len(difference) // _MOST_PAIRS + 1
    some = np.argsort(np.abs(difference), kind="stable")[step // 2 :: step]
    difference, se = difference[some, None], se[some]

    def normal(variance: Column | float) -> Column:
        return np.asarray(np.exp(-np.minimum(difference**2 / variance, 400) / 2) / np.sqrt(variance))

    first, second = (_spread(_TRIALS, own[:, None]) ** 2 for own in se.T)  # [pair, trial]
    stated, density = (se**2).sum(axis=1, keepdims=True), 2 * OUTLIER_CHANCE * normal(_OUTLIER_SD**2)
    for a, b in np.ndindex(len(SCALES), len(SCALES)):
        variance = stated + SCALES[a] ** 2 * first + SCALES[b] ** 2 * second
        density = density + SCALE_WEIGHTS[a] * SCALE_WEIGHTS[b] * normal(variance)
    log_prior = -((np.log(_TRIALS / [expected, _EXPECTED_EXCESS]) / _PRIOR_SD) ** 2).sum(axis=1) / 2
    weight = special.softmax(np.log(density).sum(axis=0) + log_prior)
    return np.asarray(np.exp((weight[:, None] * np.log(_TRIALS)).sum(axis=0)))
