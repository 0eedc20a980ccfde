"""False discovery rates from counts of decoys."""

import numpy as np

from o18jax.data.tables import Column


def least_fdr(score: Column, wrong: Column, counted: Column) -> Column:
    """Each row's q-value: the least false discovery rate of any score threshold that accepts it."""
    known, q = np.isfinite(score), np.full(len(score), np.nan)
    level = np.unique(-score[known], return_inverse=True)[1]
    wrong, counted = (np.bincount(level, values[known]).cumsum() for values in (wrong, counted))
    q[known] = np.minimum.accumulate((wrong / np.maximum(counted, 1))[::-1])[::-1][level]
    return q
