"""The model of an isotope window, for spectrum i, isotope index j and species k. Species 0 is the ion itself.

    height[i, j]   = sum over k of part[k, i, j],        part = profile[k, i] * amount[k, j]              (J1)
    centroid[i, j] = sum over k of part[k, i, j] * shift[k] / height[i, j]                                (J2)

Peaks that merge have one centroid, at the mean of their m/z weighted by height. So a neighbour that elutes
with the ion can still be told from it. Both residuals are weighted by their noise, with heavy tails (J3).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from o18jax.engine.fusion import unfused
from o18jax.engine.kernel import AnyArray
from o18jax.engine.linalg import total
from o18jax.extraction.neighbours import priors
from o18jax.models.instrument.signal import UNSEEN_HEIGHT, Noise, student_weight

Cells = Float[Array, "row isotope batch"]


class IsotopeWindow(NamedTuple):
    """The data of the fit. A row is the mean of a few spectra, and heights are in detection limits."""

    height: Float[AnyArray, "row isotope batch"]  # NaN where not measured
    unseen: Float[AnyArray, "row isotope batch"]  # the share of the row's spectra that have no peak there
    mz_error: Float[AnyArray, "row isotope batch"]  # ppm
    mz_precision: Float[AnyArray, "row isotope batch"]  # the inverse variance of `mz_error`
    detection_limit: Float[AnyArray, "row batch"]
    forms: Float[
        AnyArray, "form isotope batch"
    ]  # the ion's `Envelope.forms`; the first is nowhere 0 among its own peaks
    merge_distance: Float[AnyArray, " batch"]  # ppm within which two peaks become one centroid

    def noise_variance(self, height: Cells, sampling: "Sampling", misfit: float) -> Cells:
        limit = self.detection_limit[:, None]
        return jnp.asarray(sampling.noise.variance(height, limit, spectra=sampling.spectra, misfit=misfit))


class OneSpecies(NamedTuple):
    profile: Float[AnyArray, "row batch"]  # about 1 at the apex
    amount: Float[AnyArray, "isotope batch"]
    shift: Float[AnyArray, " batch"]  # ppm
    shape: Float[AnyArray, "3 batch"]  # apex, log width and tailing

    @property
    def part(self) -> Array:
        return jnp.asarray(self.profile[:, None] * self.amount)


class Species(NamedTuple):
    """The species of a window, stacked. A place is empty while its amounts are zero."""

    profile: Float[AnyArray, "species row batch"]
    amount: Float[AnyArray, "species isotope batch"]
    shift: Float[AnyArray, "species batch"]
    shape: Float[AnyArray, "species 3 batch"]

    def at(self, place: Any) -> OneSpecies:
        return OneSpecies(*(values[place] for values in self))

    def replaced(self, place: Any, one: OneSpecies) -> "Species":
        return Species(*(values.at[place].set(new) for values, new in zip(self, one, strict=True)))


class Sampling(NamedTuple):
    """How the run was measured, which is the same for all its windows."""

    time: Float[AnyArray, " row"]  # from the ion's expected apex, in deviations of the usual elution peak
    spectra: Any  # the number of spectra in a row
    mz_sd: Any  # the standard deviation of a strong peak's m/z, in ppm
    noise: Noise


class Residuals(NamedTuple):
    """The residuals and their weights (J3), with the model made linear around the present fit."""

    fitted: Cells
    centroid: Cells
    height: Cells
    moment: Cells  # the centroid's residual, times the fitted height
    height_weight: Cells
    moment_weight: Cells


@unfused
def residuals(window: IsotopeWindow, species: Species, sampling: Sampling) -> Residuals:
    each = [species.at(place) for place in range(len(species.shift))]
    fitted = total([one.part for one in each]) + 1e-9
    centroid = total([one.part * one.shift for one in each]) / fitted
    height, limit = jnp.nan_to_num(window.height), window.detection_limit[:, None]
    excess = height + window.unseen * jnp.minimum(fitted, UNSEEN_HEIGHT * limit) - fitted
    precision = 1 / window.noise_variance(jnp.maximum(fitted, height / 2), sampling, priors.MISFIT)
    # Where the fit explains little of a height, the centroid is not that of its species.
    mz_precision = window.mz_precision * (fitted / jnp.maximum(height, fitted)) ** 2
    off = window.mz_error - centroid
    student = student_weight(excess**2 * precision + off**2 * mz_precision, priors.TAIL_DOF)
    return Residuals(
        fitted,
        centroid,
        height=excess,
        moment=off * fitted,
        height_weight=student * precision * jnp.isfinite(window.height),
        moment_weight=student * mz_precision / (fitted + sampling.noise.floor * limit) ** 2,
    )
