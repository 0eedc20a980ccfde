"""The model of a ladder, for spectrum i, rung j and species k. Species 0 is the ion itself.

    height[i, j]   = sum over k of part[k, i, j],        part = profile[k, i] * amount[k, j]              (J1)
    centroid[i, j] = sum over k of part[k, i, j] * shift[k] / height[i, j]                                (J2)

Peaks that merge have one centroid, at the mean of their m/z weighted by height. So a neighbour that elutes
with the ion can still be told from it. Both residuals are weighted by their noise, with heavy tails (J3).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.engine.fusion import unfused
from o18jax.engine.linalg import total
from o18jax.engine.typed import AnyArray
from o18jax.extraction.neighbours import priors

Cells = Float[Array, "row rung batch"]


class Ladder(NamedTuple):
    """A row is the mean of a few spectra. Heights are in detection limits, and m/z errors in ppm."""

    height: AnyArray  # [row, rung]; NaN where not measured
    unseen: AnyArray  # [row, rung]: the share of the spectra that have no peak there
    mz_error: AnyArray  # [row, rung]
    mz_precision: AnyArray  # [row, rung]
    limit: AnyArray  # [row]
    forms: AnyArray  # [18O atoms, rung]: the ion's patterns
    merge_distance: AnyArray


class Species(NamedTuple):
    """One, or with a leading axis all of a ladder. A place is empty while its amounts are zero."""

    profile: AnyArray  # [row]: about 1 at the apex
    amount: AnyArray  # [rung]
    shift: AnyArray  # ppm
    shape: AnyArray  # [apex, log width, tailing]

    def at(self, place: Any) -> "Species":
        return Species(*(values[place] for values in self))

    def replaced(self, place: Any, one: "Species") -> "Species":
        return Species(*(values.at[place].set(new) for values, new in zip(self, one, strict=True)))

    @property
    def part(self) -> Array:
        return jnp.asarray(self.profile[..., None, :] * self.amount[..., None, :, :])


class Sampling(NamedTuple):
    """What a run's ladders share."""

    time: Any  # [row], from where the ion's apex is expected
    spectra: Any  # in a row
    mz_sd: Any  # ppm, of a strong peak


class Residuals(NamedTuple):
    """J3, made linear around the present fit."""

    fitted: Cells
    centroid: Cells
    height: Cells
    moment: Cells  # the centroid's residual, times the fitted height
    height_weight: Cells
    moment_weight: Cells


def noise_variance(ladder: Ladder, height: Cells, sampling: Sampling, proportional: float) -> Cells:
    limit = ladder.limit[:, None]
    of_one = priors.FLOOR**2 * limit**2 + priors.SHOT**2 * limit * height
    return jnp.asarray(of_one / sampling.spectra + (proportional * height) ** 2)


@unfused
def residuals(ladder: Ladder, species: Species, sampling: Sampling) -> Residuals:
    each = [species.at(place) for place in range(len(species.shift))]
    fitted = total([one.part for one in each]) + 1e-9
    centroid = total([one.part * one.shift for one in each]) / fitted
    height, limit = jnp.nan_to_num(ladder.height), ladder.limit[:, None]
    excess = height + ladder.unseen * jnp.minimum(fitted, priors.UNSEEN_HEIGHT * limit) - fitted
    precision = 1 / noise_variance(ladder, jnp.maximum(fitted, height / 2), sampling, priors.PROPORTIONAL)
    # Where the fit explains little of a height, the centroid is not that of its species.
    mz_precision = ladder.mz_precision * (fitted / jnp.maximum(height, fitted)) ** 2
    off = ladder.mz_error - centroid
    student = (priors.TAIL_DOF + 1) / (priors.TAIL_DOF + excess**2 * precision + off**2 * mz_precision)
    return Residuals(
        fitted,
        centroid,
        height=excess,
        moment=off * fitted,
        height_weight=student * precision * jnp.isfinite(ladder.height),
        moment_weight=student * mz_precision / (fitted + priors.FLOOR * limit) ** 2,
    )
