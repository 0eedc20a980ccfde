"""Keeps absurd heights, as a damaged file may hold, from harming the fit of the other clusters."""

from dataclasses import replace

import numpy as np

from o18jax.data.clusters import Clusters
from o18jax.data.tables import Column, Ragged

# No unit gives heights beyond these. Within them, the models' squares and quotients stay finite.
_LEAST_APEX, _MOST_APEX = 1e-30, 1e30
_LEAST_HEIGHT = 1e-60
# No instrument reports 1e12. A taller height is a spike, unless most of its cluster is on the same scale.
_MOST_MEASURED, _SAME_SCALE = 1e12, 1e6
_FEWEST_EQUAL_PEAKS = 5  # no isotope pattern has this many peaks of one height
# The clusters of a real run span about six orders of magnitude.
_MOST_FROM_MEDIAN = 1e8


def within_range(clusters: Clusters) -> Clusters:
    """The clusters with only such heights as the models can compute with.

    A cluster whose tallest height is out of range, or a spike, counts as not measured, and so ends as
    `not_found`. Elsewhere, a vanishing height counts as not seen.
    """
    spectra, height = clusters.spectra, clusters.heights
    if not ((height > _MOST_MEASURED).any() or ((height > 0) & (height < _LEAST_APEX)).any()):
        return clusters
    apex = spectra.reduce(np.maximum, np.fmax(height, 0).max(axis=1))
    seen = spectra.reduce(np.add, (height > 0).sum(axis=1))
    tall = spectra.reduce(np.add, (height > apex[spectra.owners, None] / _SAME_SCALE).sum(axis=1))
    spike = (apex > _MOST_MEASURED) & (tall < seen / 2)
    absurd = spike | (apex > _MOST_APEX) | ((apex > 0) & (apex < _LEAST_APEX))
    height = np.where(absurd[spectra.owners, None], np.nan, np.where(height < _LEAST_HEIGHT, 0, height))
    return replace(clusters, spectra=Ragged(spectra.offsets, spectra.rows | {"height": height}))


def is_featureless(clusters: Clusters) -> Column:
    """Whether all peaks of a cluster are equally tall in each spectrum, as placeholders would be."""
    spectra, height = clusters.spectra, clusters.heights
    if clusters.peaks < _FEWEST_EQUAL_PEAKS:
        return np.zeros(len(clusters), bool)
    level = (height[:, 0] > 0) & (height[:, 0] == height[:, 1])
    equal = height[level] == height[level, :1]
    level[level] = (equal | np.isnan(height[level])).all(axis=1) & (equal.sum(axis=1) >= _FEWEST_EQUAL_PEAKS)
    return np.asarray((spectra.reduce(np.add, level) == spectra.counts) & (spectra.counts > 0))


def is_typical(sizes: Column) -> Column:
    """Whether each of a run's sizes is positive, and near enough to their median to be learnt from."""
    known = np.isfinite(sizes) & (sizes > 0)
    if not known.any():
        return np.asarray(known)
    # One of the sizes, since the mean of the middle two could be far from both.
    median = float(np.quantile(sizes[known], 0.5, method="lower"))
    return np.asarray(known & (sizes / _MOST_FROM_MEDIAN < median) & (sizes > median / _MOST_FROM_MEDIAN))
