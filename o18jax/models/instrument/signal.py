"""The height of a recorded centroid, with all heights in detection limits.

    mean     = true height * response(true height)                                                       (I1)
    variance = floor^2 + shot^2 * mean + (proportional * mean)^2                                         (I2)
    recorded = nothing below 1, the ceiling above the ceiling, and otherwise the height itself           (I3)

Peaks within `Run.merge_distance` of each other become one centroid, whose height is their sum, and whose
m/z is their mean weighted by height (I4). The noise has heavy tails, as Student's t has.

The response takes the ions' whole patterns to learn, so `robust` learns and applies it (`Calibration`). The
functions use only arithmetic, so they serve NumPy on the host and JAX on the device alike.
"""

from typing import Any, NamedTuple

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.tables import Column

UNSEEN_HEIGHT = 0.8  # in detection limits: the most that a missing peak is taken to have, short of any misfit


class Noise(NamedTuple):
    """The terms of I2."""

    floor: Any
    shot: Any
    proportional: Any

    def variance(self, mean: Any, limit: Any = 1.0, *, spectra: Any = 1, misfit: Any = 0.0) -> Any:
        """The variance of a height, or of the mean height in several spectra, in the units of `limit`.

        `misfit` is a further relative error, of the model that the height is compared with.
        """
        of_one = self.floor**2 * limit**2 + self.shot**2 * limit * mean + (self.proportional * mean) ** 2
        return of_one / spectra + (misfit * mean) ** 2


USUAL_NOISE = Noise(*Calibration().noise.tolist())


def student_weight(squared_deviation: Any, dof: float) -> Any:
    """The factor by which Student's t weighs a residual in a least-squares step, against a normal."""
    return (dof + 1) / (dof + squared_deviation)


class Detector(NamedTuple):
    """What is learnt of a run's heights before any ion is fitted."""

    noise: Noise = USUAL_NOISE
    ceiling: float = np.inf  # in the units of the heights

    def unclipped(self, height: Column) -> Column:
        """The heights, with NaN for those that met the ceiling and so are only lower bounds."""
        return height if self.ceiling == np.inf else np.where(height < self.ceiling, height, np.nan)
