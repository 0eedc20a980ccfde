"""Looks up points by m/z and time."""

import numpy as np

from o18jax.data.tables import Column, expand_ranges
from o18jax.extraction.discovery.points import Points

_SPAN = 2.0**17  # above any m/z, so that the slots' keys never overlap


class PointIndex:
    """Finds the point at a given m/z that coincides in time with another."""

    def __init__(self, points: Points, tolerance: float) -> None:
        self.points, self.tolerance = points, tolerance
        # Each point is filed under every slot of time from which it can be reached.
        reach = points.time_tolerance + points.time_tolerance.max(initial=0)
        self.slot = max(3 * float(reach.max(initial=0)), 1.0)
        first, last = (np.round((points.time + side * reach) / self.slot).astype(int) for side in (-1, 1))
        filed = np.repeat(np.arange(len(first)), last - first + 1)
        key = expand_ranges(first, last - first + 1) * _SPAN + points.mz[filed]
        order = np.argsort(key)
        self.key, self.filed = np.append(key[order], np.inf), filed[order]

    def find(self, seed: Column, mz: Column, slack: Column | float) -> Column:
        """The nearest point to each m/z at its seed's time, or -1. `slack`, in m/z, widens the tolerance."""
        points, reach = self.points, np.hypot(1e-6 * self.tolerance * mz, slack)
        wanted = np.round(points.time[seed] / self.slot) * _SPAN + mz
        at = np.searchsorted(self.key, wanted - reach)
        found, least = np.full(len(seed), -1), np.full(len(seed), 2.0)
        live = np.flatnonzero(self.key[at] < wanted + reach)
        while len(live):
            point, own = self.filed[at[live]], seed[live]
            allowed = points.time_tolerance[point] ** 2 + points.time_tolerance[own] ** 2
            late = (points.time[point] - points.time[own]) ** 2 / allowed
            distance = late + ((points.mz[point] - mz[live]) / reach[live]) ** 2
            better = (late < 1) & (distance < least[live])
            found[live[better]], least[live[better]] = point[better], distance[better]
            at[live] += 1
            live = live[self.key[at[live]] < wanted[live] + reach[live]]
        return found
