"""What the mean m/z of each chromatogram tells of a neighbour that the joint fit has left in it.

A neighbour's share of a peak moves the centroid by that share of their distance, which is at most the merge
distance. So an offset beyond its noise gives the size of the error, though not its sign:

    share^2 = (offset^2 - allowance * its variance) / merge distance^2                                  (R15)
"""

from typing import NamedTuple

import numpy as np

from o18jax.data.spread import SD_PER_MAD
from o18jax.data.tables import Column
from o18jax.models.robust import priors
from o18jax.models.robust.chromatograms import ChromatogramFits
from o18jax.models.robust.known import Known

_FEWEST_IONS, _CLEAR_APEX = 10, 8.0


class Offsets(NamedTuple):
    """How far each peak's mean m/z [ion, peak] lies from that of the whole ion, in merge distances."""

    offset: Column
    variance: Column

    @property
    def surprise(self) -> Column:
        return np.asarray(self.offset**2 / self.variance)

    @property
    def squared_share(self) -> Column:
        return np.asarray(np.maximum(self.offset**2 - priors.DRIFT_ALLOWANCE * self.variance, 0))

    def contrast(self, weight: Column) -> "Offsets":
        """The weighted sum of each ion's offsets, with its variance."""
        return Offsets((weight * self.offset).sum(axis=1), (weight**2 * self.variance).sum(axis=1))


def offsets(found: ChromatogramFits, known: Known, form_amounts: Column, shared_sd: float) -> Offsets:
    """The m/z offset of each peak. `shared_sd` is the error in ppm that a chromatogram's centroids share."""
    envelope, per_dalton = known.envelope, 1e6 / known.mass[:, None]
    # The forms that blend in a peak differ by millidaltons, so its m/z depends on the ratio.
    parts = form_amounts[..., None] * envelope.forms + 1e-30
    blend = (parts * envelope.shifts).sum(axis=1) / parts.sum(axis=1)
    error = found.mz_error - (blend - envelope.blends().centre) * per_dalton
    fine = priors.FINE_STRUCTURE_SD * per_dalton * (np.arange(parts.shape[2]) > 1)
    variance = found.mz_variance + shared_sd**2 + fine**2
    own = (error / variance).sum(axis=1) / ((1 / variance).sum(axis=1) + 1 / (2 * shared_sd**2 + 0.1))
    distance = np.maximum(known.merge_distance, priors.LEAST_MERGE_DISTANCE)[:, None]
    return Offsets(
        np.nan_to_num((error - own[:, None]) / distance), np.nan_to_num(variance / distance**2, nan=1)
    )


def shared_deviation(found: ChromatogramFits) -> float | None:
    """The m/z error in ppm that a chromatogram's centroids share, or None if too few ions are strong.

    It is estimated from how the first two peaks of strong ions disagree.
    """
    clear = (found.apex[:, :2] > _CLEAR_APEX).all(axis=1)
    if clear.sum() < _FEWEST_IONS:
        return None
    apart, noise = np.diff(found.mz_error[clear, :2]), found.mz_variance[clear, :2].sum(axis=1)
    variance = (SD_PER_MAD * np.median(np.abs(apart - np.median(apart)))) ** 2 - np.median(noise)
    return float(np.sqrt(max(variance / 2, 0) + 0.01))
