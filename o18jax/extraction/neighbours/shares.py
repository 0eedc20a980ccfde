"""The end of the joint fit: the amounts of all species at once, and what they leave unknown of the ion's.

    amount_sd^2 = the variance of the ion's amount - what it would be if the neighbours' were known      (J7)

The ion's pattern plays no part here, so that the models can still judge it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.engine.fusion import computed_once
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import divide, solve, total
from o18jax.extraction.neighbours import priors, shapes
from o18jax.extraction.neighbours.backfit import amount_equations, cell_equations, possible_isotopes
from o18jax.extraction.neighbours.species import IsotopeWindow, Sampling, Species, residuals

_TWIN_DEVIATIONS = 3.0  # a species within so many standard deviations of the ion's m/z may be a piece of it


class Shares(NamedTuple):
    profile: Float[AnyArray, "species row batch"]
    amount: Float[AnyArray, "species isotope batch"]
    shift: Float[AnyArray, "species batch"]
    amount_sd: Float[AnyArray, "isotope batch"]  # the uncertainty that neighbours add to the ion (J7)
    elution: Float[AnyArray, "row batch"]  # the ion's smooth elution peak


def final_shares(window: IsotopeWindow, species: Species, sampling: Sampling) -> Shares:
    """Joins the pieces of the ion, and solves for the amounts of all species with their profiles held."""
    left = residuals(window, species, sampling)
    gain = _twins(species, sampling)[:, None]
    peaks = shapes.elution_peak(species.shape, sampling.time)[0]
    profile = species.profile.at[0].add(total(gain * species.profile))
    species = species._replace(profile=profile, amount=species.amount * (gain == 0))
    gram, moment = amount_equations(species, *computed_once(cell_equations(species, left)))
    matrix, possible = jnp.array(gram), possible_isotopes(species, window)
    unit = jnp.zeros_like(species.amount).at[0].set(1.0)
    right = jnp.stack([jnp.stack(moment), unit], axis=1)
    unbounded, variance = jnp.moveaxis(solve(matrix, right, possible), 1, 0)
    amount = solve(matrix, right[:, :1], (unbounded > 0).at[0].set(possible[0]))[:, 0].clip(0)
    amount_sd = jnp.sqrt((variance[0] - 1 / matrix[0, 0]).clip(0))
    return Shares(species.profile, amount, species.shift, amount_sd, peaks[0] + total(gain * peaks))


def _twins(species: Species, sampling: Sampling) -> Array:
    """Each species' size against the ion's if it is only a piece of the ion's ragged elution peak, else 0."""
    size = total(species.amount, 1)
    root = jnp.sqrt(divide(species.amount, size[:, None]))
    same_mz = jnp.abs(species.shift - species.shift[0]) < _TWIN_DEVIATIONS * sampling.mz_sd
    gain = divide(size, size[0])
    # A piece that is taller than the ion would set the ratio, so its pattern must be closer.
    alike = (1 - total(root * root[0], 1)) * gain.clip(1) < priors.TWIN_DISTANCE
    return jnp.asarray(gain * same_mz * alike).at[0].set(0)
