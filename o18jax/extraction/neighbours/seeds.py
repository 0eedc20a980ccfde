"""Where the fit starts: the ion alone, and then one neighbour at a time.

The residuals are filtered along the rows with the usual elution peak, which gives a deviation z for each
height and each centroid. A further neighbour starts at the row with the greatest

    score = nearness to the ion's apex * sum over rungs of relevance * (z^2 - what chance gives)         (J6)
"""

import jax.numpy as jnp
from jaxtyping import Array

from o18jax.engine.elementary import exp
from o18jax.engine.fusion import computed_once, unfused
from o18jax.engine.linalg import divide, grand_total, total
from o18jax.extraction.neighbours import priors, shapes
from o18jax.extraction.neighbours.backfit import most_amounts
from o18jax.extraction.neighbours.species import Cells, Ladder, Sampling, Species, noise_variance, residuals

_HEIGHT_CHANCE, _CENTROID_CHANCE = 4.0, 6.0  # squared deviations
_MOST_CENTROID_SCORE = 40.0  # a centroid is so precise that it would outvote any height
_REACH = 2  # rows, of the filter
_BELOW = (0.3, 1.0)  # the relevance of the two rungs under the ion's first


def ion_alone(ladder: Ladder, sampling: Sampling) -> Species:
    shape = shapes.USUAL * jnp.ones_like(ladder.merge_distance)
    profile, measured = shapes.elution_peak(shape, sampling.time)[0], jnp.isfinite(ladder.height)
    weight = profile[:, None] ** 2 * measured / (1 + ladder.mz_error**2 * ladder.mz_precision / 9)
    amount = divide(total(weight * jnp.nan_to_num(ladder.height)), total(weight * profile[:, None]))
    most = most_amounts(jnp.where(measured.any(axis=0), amount, jnp.inf), ladder.forms)
    return Species(profile, jnp.minimum(amount, most) * (ladder.forms[0] > 0), 0 * shape[0], shape)


@unfused
def next_neighbour(ladder: Ladder, species: Species, sampling: Sampling) -> Species:
    """Its amounts are zero where the residuals show none."""
    left, height, time = (
        residuals(ladder, species, sampling),
        jnp.nan_to_num(ladder.height),
        sampling.time[:, None],
    )
    larger, excess = jnp.maximum(left.fitted, height), left.height * jnp.isfinite(ladder.height)
    off = (ladder.mz_error - left.centroid) * (height > 0)
    sd = jnp.sqrt(noise_variance(ladder, larger, sampling, priors.SHAPE_ERROR))
    of_ion = (left.fitted > height / 2) * (ladder.forms[0] > 0)
    height_z, centroid_z = (
        _filtered(z, sampling)
        for z in computed_once((excess / sd, off * jnp.sqrt(ladder.mz_precision) * of_ion))
    )
    by_height = (height_z.clip(0) ** 2 - _HEIGHT_CHANCE).clip(0)
    by_centroid = (centroid_z**2 - _CENTROID_CHANCE).clip(0, _MOST_CENTROID_SCORE)
    nearness = exp(-(((time - species.shape[0, 0]) / priors.RELEVANT_TIME) ** 2) / 2)
    score = computed_once(total((by_height + by_centroid) * _relevance(ladder.forms), 1) * nearness)
    best = computed_once(jnp.arange(len(time))[:, None] == score.argmax(axis=0))
    apex = total(best * time)
    profile = computed_once(exp(-((time - apex) ** 2) / 2))

    def at_apex(cells: Cells) -> Array:
        return total(best[:, None] * cells)

    def along_profile(cells: Cells) -> Array:
        return total(profile[:, None] * cells) / total(profile**2)

    # Where it shows in the heights, the centroids tell its shift. Else a guessed shift tells the heights.
    weight = at_apex(by_height * (height > 0) / larger**2)
    moment = at_apex(height * ladder.mz_error - left.fitted * left.centroid)
    shift = divide(total(weight * at_apex(excess) * moment), total(weight * at_apex(excess) ** 2))
    guess = (
        jnp.where(total(at_apex(by_centroid * centroid_z)) < 0, -1, 1)
        * priors.USUAL_SHIFT
        * ladder.merge_distance
    )
    hidden = grand_total(best[:, None] * (by_centroid - by_height)) > 0
    amount = jnp.where(
        hidden,
        along_profile(height * off) / guess * (at_apex(by_centroid) > 0),
        along_profile(excess) * (at_apex(height_z) > 1),
    )
    return Species(
        profile,
        amount.clip(0) * (score.max(axis=0) > priors.SEED_SCORE),
        jnp.where(hidden, guess, shift.clip(-ladder.merge_distance, ladder.merge_distance)),
        (shapes.USUAL + 0 * apex).at[0].set(apex),
    )


@unfused
def _filtered(z: Cells, sampling: Sampling) -> Cells:
    """Noise of deviation 1 keeps it."""
    taps = jnp.exp(-((jnp.arange(-_REACH, _REACH + 1) * (sampling.time[1] - sampling.time[0])) ** 2) / 2)
    padded = jnp.pad(z, ((_REACH, _REACH), (0, 0), (0, 0)))
    return total(
        [tap * padded[start:][: len(z)] for start, tap in enumerate(taps / jnp.sqrt(total(taps**2)))]
    )


@unfused
def _relevance(forms: Array) -> Array:
    """Of a neighbour on each rung to the ion's ratio."""
    tallest = forms.max(axis=0)
    below = slice(priors.RUNGS_BELOW - len(_BELOW), priors.RUNGS_BELOW)
    return divide(2 * tallest, tallest.max(axis=0)).clip(0, 1).at[below].set(jnp.array(_BELOW)[:, None])
