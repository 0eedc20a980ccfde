"""The end of the joint fit: the amounts of all species at once, and what they leave unknown of the ion's.

    doubt^2 = the variance of the ion's amount - what it would be if the neighbours' were known          (J7)

The ion's pattern plays no part here, so that the models can still judge it.
"""

from typing import NamedTuple

import jax.numpy as jnp

from o18jax.engine.fusion import computed_once
from o18jax.engine.linalg import divide, solve, total
from o18jax.engine.typed import AnyArray
from o18jax.extraction.neighbours import priors, shapes
from o18jax.extraction.neighbours.backfit import amount_equations, cell_equations, possible_rungs
from o18jax.extraction.neighbours.species import Ladder, Sampling, Species, residuals

_TWIN_DEVIATIONS = 3.0  # of the m/z


class Shares(NamedTuple):
    profile: AnyArray  # [species, row]
    amount: AnyArray  # [species, rung]
    shift: AnyArray  # [species]
    doubt: AnyArray  # [rung]
    elution: AnyArray  # [row]: the ion's, smooth


def final_shares(ladder: Ladder, species: Species, sampling: Sampling) -> Shares:
    left = residuals(ladder, species, sampling)
    gain = _twins(species, sampling)[:, None]
    peaks = shapes.elution_peak(species.shape, sampling.time)[0]
    species = species._replace(
        profile=species.profile.at[0].add(total(gain * species.profile)), amount=species.amount * (gain == 0)
    )
    gram, moment = amount_equations(species, *computed_once(cell_equations(species, left)))
    matrix, possible = jnp.array(gram), possible_rungs(species, ladder)
    unit = jnp.zeros_like(species.amount).at[0].set(1.0)
    right = jnp.stack([jnp.stack(moment), unit], axis=1)
    unbounded, variance = jnp.moveaxis(solve(matrix, right, possible), 1, 0)
    amount = solve(matrix, right[:, :1], (unbounded > 0).at[0].set(possible[0]))[:, 0].clip(0)
    doubt = jnp.sqrt((variance[0] - 1 / matrix[0, 0]).clip(0))
    return Shares(species.profile, amount, species.shift, doubt, peaks[0] + total(gain * peaks))


def _twins(species: Species, sampling: Sampling) -> AnyArray:
    """A ragged elution peak is fitted as several. Gives each such piece's size against the ion's, else 0."""
    size = total(species.amount, 1)
    root = jnp.sqrt(divide(species.amount, size[:, None]))
    same_mz = jnp.abs(species.shift - species.shift[0]) < _TWIN_DEVIATIONS * sampling.mz_sd
    gain = divide(size, size[0])
    # A taller one would set the ratio, so it must be the more alike.
    alike = (1 - total(root * root[0], 1)) * gain.clip(1) < priors.TWIN_DISTANCE
    return (gain * same_mz * alike).at[0].set(0)
