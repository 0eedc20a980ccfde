"""Learns a run's ceiling from its tallest centroids, and its noise from its ions' chromatograms."""

import numpy as np
from scipy import optimize, special

from o18jax.data.run import Run
from o18jax.data.spread import SD_PER_MAD
from o18jax.data.tables import Column
from o18jax.models.instrument.signal import USUAL_NOISE, Noise

FEWEST_HEIGHTS = 40
_LEAST_NOISE = (0.05, 0, 0.001)
_CLEAR = 2.0  # detection limits; nearer to the limit, only the errors upwards are seen
_PILE_WIDTHS = (1e-4, 0.003, 0.02, 0.06, 0.15)  # of the logarithm of the height
_STRAYS = (0, 3, 12)  # so many centroids may stand above the ceiling, as merged peaks and spikes do
_FEWEST_CLIPPED_MZ = 3
_STEADY_SHARE = 1 / 3  # of the spectra; an m/z that is tall in more of them is a background ion
_CHANCE = 1e-8


def learn_ceiling(run: Run) -> float:
    """The height from which a centroid is clipped, or infinity if the tallest ones do not pile up."""
    mz, height = run.peaks.rows["mz"], run.peaks.rows["height"]
    if len(height) <= _STRAYS[-1]:
        return np.inf
    ranks = -1 - np.array(_STRAYS)
    tops = np.partition(height, ranks)[ranks].astype(float)
    tall = np.flatnonzero(height > tops[-1] * np.exp(-4 * _PILE_WIDTHS[-1]))
    # A background ion has many equal heights too, without being clipped.
    _, ion, counts = np.unique(mz[tall].round(1), return_inverse=True, return_counts=True)
    elutes = counts[ion] <= _STEADY_SHARE * len(run)
    ion, height = ion[elutes], height[tall[elutes]].astype(float)
    piles = [_pile(ion, height, top, width) for width in _PILE_WIDTHS for top in tops]
    chance, ceiling = min(piles, key=lambda pile: pile[0])  # of piles that are all certain, the narrowest
    return ceiling if chance < _CHANCE else np.inf


def _pile(ion: Column, height: Column, top: float, width: float) -> tuple[float, float]:
    """The chance of so many heights within `width` below `top` without a ceiling, and the least of them.

    Without a ceiling, heights get rarer towards the top. So of those in a range below `top`, the highest
    quarter of the range holds at most a quarter. The ion with the most is left out, since a ceiling clips
    many.
    """
    depth = np.log(top / height)
    piled, in_range = (depth >= 0) & (depth <= width), (depth >= 0) & (depth <= 4 * width)
    others = ion != np.bincount(ion[piled], minlength=1).argmax()
    if len(np.unique(ion[piled & others])) < _FEWEST_CLIPPED_MZ:
        return 1.0, np.inf
    chance = special.bdtrc((piled & others).sum() - 1, (in_range & others).sum(), 0.25)
    return float(chance), float(height[piled].min())


def learn_noise(height: Column, limit: Column) -> Noise:
    """The noise law, from pairs of chromatograms [pair, 2, spectrum] that should keep their ratio.

    A pair's residual in one spectrum is judged against the two spectra beside it. A neighbour or a bent
    response changes the ratio smoothly, and so hardly counts.
    """
    level = height / limit[:, None]
    first, second = np.log(np.where(level > _CLEAR, level, np.nan)).swapaxes(0, 1)
    ratio = first - second
    residual = ratio[:, 1:-1] - (ratio[:, :-2] + ratio[:, 2:]) / 2
    usable = np.isfinite(residual)
    if usable.sum() < FEWEST_HEIGHTS:
        return USUAL_NOISE
    # The residual's variance is linear in the squares of the three terms, with these coefficients.
    inverse = np.exp(-np.multiply.outer([2, 1, 0], [first, second])).sum(axis=1)
    terms = (inverse[..., 1:-1] + (inverse[..., :-2] + inverse[..., 2:]) / 4)[:, usable]
    bins = bins_by(-terms[1])
    variance = np.array([(SD_PER_MAD * np.median(np.abs(residual[usable][rows]))) ** 2 for rows in bins])
    noise = noise_from(np.array([np.median(terms[:, rows], axis=1) for rows in bins]), variance + 1e-8)
    # Heights that are clear of the detection limit hardly show the floor.
    return noise._replace(floor=USUAL_NOISE.floor)


def noise_from(terms: Column, variance: Column) -> Noise:
    """The noise whose squared terms, times `terms` [bin, 3], fit each variance best in relative terms."""
    relative = terms / variance[:, None]
    scale = relative.max(axis=0)
    squares = optimize.nnls(relative / scale, np.ones(len(relative)))[0] / scale
    return Noise(*np.maximum(np.sqrt(squares), _LEAST_NOISE).tolist())


def bins_by(level: Column) -> list[Column]:
    """The rows in bins of rising level, which have equal counts but are finer at the top."""
    order = np.argsort(level)
    if len(order) > 5000:
        edges = np.sort(np.r_[np.linspace(0, 1, 11), 0.96, 0.99])
    else:
        edges = np.linspace(0, 1, min(len(order) // 20, 10) + 1)
    return np.split(order, (edges[1:-1] * len(order)).astype(int))
