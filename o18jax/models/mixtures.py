"""A ratio likelihood from posterior draws."""

import numpy as np

from o18jax.data.likelihood import COMPONENTS, LEAST_SD, RatioLikelihood
from o18jax.data.tables import Column

_POINTS = 200
_STEPS = 30
_FIRST_WIDTHS = np.geomspace(0.4, 2.5, COMPONENTS)
_NARROWEST = 0.2  # of the whole deviation, so that no normal closes in on one point


def likelihood_from_draws(ratio: Column) -> RatioLikelihood:
    """The ratio likelihood that posterior draws [ion, draw] of the ratio imply.

    Their prior is flat in the log ratio, and so 1 / (f (1 - f)) in the heavy fraction f. Weights take that
    prior out, and expectation maximisation fits the mixture of normals.
    """
    fraction = np.sort(1 - 1 / (1 + np.nan_to_num(ratio, nan=1.0).clip(1e-12, 1e12)))
    fraction = fraction.reshape(len(ratio), _POINTS, ratio.shape[1] // _POINTS).mean(axis=2)[..., None]
    mass = fraction * (1 - fraction)
    mass /= mass.sum(axis=1, keepdims=True)

    def moments(share: Column) -> tuple[Column, Column, Column]:
        weight = share.sum(axis=1, keepdims=True) + 1e-300
        mean = (share * fraction).sum(axis=1, keepdims=True) / weight
        return weight, mean, np.sqrt((share * (fraction - mean) ** 2).sum(axis=1, keepdims=True) / weight)

    weight, mean, sd = moments(mass)
    least, sd = _NARROWEST * sd + LEAST_SD, (sd + LEAST_SD) * _FIRST_WIDTHS
    for _ in range(_STEPS):
        density = weight * np.exp(-np.minimum(((fraction - mean) / sd) ** 2 / 2, 300)) / sd
        weight, mean, sd = moments(mass * density / density.sum(axis=2, keepdims=True))
        sd = np.maximum(sd, least)
    return RatioLikelihood(weight[:, 0], mean[:, 0], sd[:, 0], np.zeros(len(ratio)))
