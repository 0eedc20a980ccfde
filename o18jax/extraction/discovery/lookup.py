"""Looks up points by m/z and time."""

import numpy as np

from o18jax.data.tables import Column, expand_ranges
from o18jax.extraction.centroids.mass_accuracy import scatter_of
from o18jax.extraction.discovery.points import Points

_SPAN = 2.0**17  # above any m/z, so that the slots' keys never overlap
_FEWEST_DISTANCES = 15


class PointIndex:
    """Finds the point at a given m/z that coincides in time with another."""

    def __init__(self, points: Points, tolerance: float, time_slack: float = 0.0) -> None:
        """`tolerance` is in ppm, and `time_slack` is the most that `find` will be given."""
        self.points, self.tolerance = points, tolerance
        # Each point is filed under every slot of time from which it can be reached.
        reach = points.time_tolerance + points.time_tolerance.max(initial=0) + time_slack
        self.slot = max(3 * float(reach.max(initial=0)), 1.0)
        first, last = (np.round((points.time + side * reach) / self.slot).astype(int) for side in (-1, 1))
        filed = np.repeat(np.arange(len(first)), last - first + 1)
        key = expand_ranges(first, last - first + 1) * _SPAN + points.mz[filed]
        order = np.argsort(key)
        self.key, self.filed = np.append(key[order], np.inf), filed[order]

    def in_blocks(self, seeds: Column | None, size: int) -> list[Column]:
        """The seeds, by default all points, in blocks of neighbours, whose look-ups stay in the cache."""
        seeds = np.arange(len(self.points.mz)) if seeds is None else seeds
        seeds = seeds[np.lexsort((self.points.mz[seeds], np.round(self.points.time[seeds] / self.slot)))]
        return np.split(seeds, range(size, len(seeds), size))

    def find(
        self,
        seed: Column,
        mz: Column,
        slack: Column | float,
        *,
        later: Column | float = 0.0,
        time_slack: Column | float = 0.0,
    ) -> Column:
        """The nearest point to each m/z, so many spectra `later` than its seed, or -1.

        `slack`, in m/z, and `time_slack`, in spectra, widen the tolerances.
        """
        points, reach = self.points, np.hypot(1e-6 * self.tolerance * mz, slack)
        time, of_seed = points.time[seed] + later, points.time_tolerance[seed] ** 2 + time_slack**2
        wanted = np.round(time / self.slot) * _SPAN + mz
        at = np.searchsorted(self.key, wanted - reach)
        found, least = np.full(len(seed), -1), np.full(len(seed), 2.0)
        live = np.flatnonzero(self.key[at] < wanted + reach)
        while len(live):
            point = self.filed[at[live]]
            allowed = points.time_tolerance[point] ** 2 + of_seed[live]
            late = (points.time[point] - time[live]) ** 2 / allowed
            distance = late + ((points.mz[point] - mz[live]) / reach[live]) ** 2
            better = (late < 1) & (distance < least[live])
            found[live[better]], least[live[better]] = point[better], distance[better]
            at[live] += 1
            live = live[self.key[at[live]] < wanted[live] + reach[live]]
        return found


def spacing_scatter(points: Points, first: Column, second: Column, step: Column, tolerance: float) -> float:
    """The deviation in ppm of the distance between points that should be `step` apart, or 0 if too few are.

    `first` and `second` are indices of points, or -1.
    """
    error = (1e6 * (points.mz[second] - points.mz[first] - step) / points.mz[first])[
        (first >= 0) & (second >= 0)
    ]
    return scatter_of(error, tolerance, tolerance / 3) if len(error) >= _FEWEST_DISTANCES else 0.0
