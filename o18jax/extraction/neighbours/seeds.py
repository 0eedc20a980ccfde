"""Where the fit starts: the ion alone, and then one neighbour at a time.

The residuals are filtered along the rows with the usual elution peak, which gives a deviation z for each
height and each centroid. A further neighbour starts at the row with the greatest

    score = nearness to the ion's apex * sum over isotopes of relevance * (z^2 - what chance gives)      (J6)
"""

import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.extraction.neighbours import priors, shapes
from o18jax.extraction.neighbours.backfit import most_amounts
from o18jax.extraction.neighbours.species import (
    Cells,
    IsotopeWindow,
    OneSpecies,
    Sampling,
    Species,
    residuals,
)

_HEIGHT_CHANCE, _CENTROID_CHANCE = 4.0, 6.0  # the squared deviations that chance gives
_MOST_CENTROID_SCORE = 40.0  # a centroid is so precise that it would outvote any height
_REACH = 2  # the rows on either side that the matched filter takes in
_BELOW = (0.3, 1.0)  # the relevance of the two isotopes under the ion's first


def ion_alone(window: IsotopeWindow, sampling: Sampling) -> OneSpecies:
    """The first guess of the ion: the usual elution peak, with amounts that fit the heights under it."""
    shape = shapes.USUAL * jnp.ones_like(window.merge_distance)
    profile, measured = shapes.elution_peak(shape, sampling.time)[0], jnp.isfinite(window.height)
    weight = profile[:, None] ** 2 * measured / (1 + window.mz_error**2 * window.mz_precision / 9)
    amount = divide(total(weight * jnp.nan_to_num(window.height)), total(weight * profile[:, None]))
    most = most_amounts(jnp.where(measured.any(axis=0), amount, jnp.inf), window.forms)
    return OneSpecies(profile, jnp.minimum(amount, most) * (window.forms[0] > 0), 0 * shape[0], shape)


@unfused
def next_neighbour(window: IsotopeWindow, species: Species, sampling: Sampling) -> OneSpecies:
    """The first guess of one more neighbour. Its amounts are zero if the residuals show none."""
    left = residuals(window, species, sampling)
    height, time = jnp.nan_to_num(window.height), sampling.time[:, None]
    larger, excess = jnp.maximum(left.fitted, height), left.height * jnp.isfinite(window.height)
    off = (window.mz_error - left.centroid) * (height > 0)
    sd = jnp.sqrt(window.noise_variance(larger, sampling, priors.SHAPE_ERROR))
    of_ion = (left.fitted > height / 2) * (window.forms[0] > 0)
    deviations = computed_once((excess / sd, off * jnp.sqrt(window.mz_precision) * of_ion))
    height_z, centroid_z = (_filtered(z, sampling) for z in deviations)
    by_height = (height_z.clip(0) ** 2 - _HEIGHT_CHANCE).clip(0)
    by_centroid = (centroid_z**2 - _CENTROID_CHANCE).clip(0, _MOST_CENTROID_SCORE)
    nearness = jnp.exp(-(((time - species.shape[0, 0]) / priors.RELEVANT_TIME) ** 2) / 2)
    score = computed_once(total((by_height + by_centroid) * _relevance(window.forms), 1) * nearness)
    best = computed_once(jnp.arange(len(time))[:, None] == score.argmax(axis=0))
    apex = total(best * time)
    profile = computed_once(jnp.exp(-((time - apex) ** 2) / 2))

    def at_apex(cells: Cells) -> Array:
        return total(best[:, None] * cells)

    def along_profile(cells: Cells) -> Array:
        return total(profile[:, None] * cells) / total(profile**2)

    # A neighbour that shows in the heights gets its shift from the centroids. Any other gets a guessed shift.
    weight = at_apex(by_height * (height > 0) / larger**2)
    moment = at_apex(height * window.mz_error - left.fitted * left.centroid)
    shift = divide(total(weight * at_apex(excess) * moment), total(weight * at_apex(excess) ** 2))
    side = jnp.where(total(at_apex(by_centroid * centroid_z)) < 0, -1, 1)
    guess = side * priors.USUAL_SHIFT * window.merge_distance
    hidden = grand_total(best[:, None] * (by_centroid - by_height)) > 0
    from_centroids = along_profile(height * off) / guess * (at_apex(by_centroid) > 0)
    from_heights = along_profile(excess) * (at_apex(height_z) > 1)
    amount = jnp.where(hidden, from_centroids, from_heights).clip(0) * (score.max(axis=0) > priors.SEED_SCORE)
    shift = jnp.where(hidden, guess, shift.clip(-window.merge_distance, window.merge_distance))
    return OneSpecies(profile, amount, shift, (shapes.USUAL + 0 * apex).at[0].set(apex))


@unfused
def _filtered(z: Cells, sampling: Sampling) -> Cells:
    """A matched filter along the rows, scaled so that unit noise keeps unit variance."""
    taps = jnp.exp(-((jnp.arange(-_REACH, _REACH + 1) * (sampling.time[1] - sampling.time[0])) ** 2) / 2)
    padded = jnp.pad(z, ((_REACH, _REACH), (0, 0), (0, 0)))
    taps /= jnp.sqrt(total(taps**2))
    return total([tap * padded[start:][: len(z)] for start, tap in enumerate(taps)])


@unfused
def _relevance(forms: Array) -> Array:
    """How much a neighbour at each isotope matters to the ion's ratio, from 0 to 1."""
    tallest = forms.max(axis=0)
    below = slice(priors.ISOTOPES_BELOW - len(_BELOW), priors.ISOTOPES_BELOW)
    return divide(2 * tallest, tallest.max(axis=0)).clip(0, 1).at[below].set(jnp.array(_BELOW)[:, None])
