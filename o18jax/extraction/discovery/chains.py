"""Chains of peaks spaced 1.00235 / z: candidate envelopes, each laid out around its tallest peak."""

from typing import NamedTuple, Self

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.data.tables import Column
from o18jax.extraction.discovery.lookup import PointIndex

SPACING = 1.00235
_MOST_GAP = 2
_FEWEST_PEAKS = 3


class Layout(NamedTuple):
    """The places of a chain, for a label whose heaviest form lies `shift` peaks above the light one."""

    shift: int

    @classmethod
    def of(cls, label: Label) -> Self:
        return cls(max(sites.shift for sites in label.likely_oxygen_sites))

    @property
    def assignments(self) -> int:
        """The number of isotope indices, from 0 up, that the tallest peak may have."""
        return self.shift + 4

    @property
    def tallest(self) -> int:
        """The place of the tallest peak. Below it is room for every assignment, and two empty places."""
        return self.assignments + 1

    @property
    def steps(self) -> Column:
        """Each place's distance from the tallest peak, in isotopes."""
        return np.arange(-self.tallest, self.tallest + 2)


class Chains(NamedTuple):
    seed: Column  # the tallest point
    charge: Column
    members: Column  # [chain, place]: a point's index, or -1


def find_chains(index: PointIndex, seeds: Column, charges: range, layout: Layout) -> Chains:
    """The seeds' chains that have at least three peaks, two of them adjacent, and no gap of more than two."""
    points, middle = index.points, layout.tallest
    seed, charge = np.tile(seeds, len(charges)), np.repeat(np.array(charges), len(seeds))
    height = np.append(points.height, 0.0)

    def look(rows: Column | slice, step: int) -> Column:
        own, z = seed[rows], charge[rows]
        slack = min(0.002 + 0.001 * abs(step), 0.007)  # Da: the steps of 13C and of 18O differ
        return index.find(own, points.mz[own] + step * SPACING / z, slack / z)

    # The tallest peak of a cluster always has the next isotope above it, unless that is undetected.
    above = look(slice(None), 1)
    kept = (above >= 0) & (height[above] <= height[seed]) & (height[above] > 0.08 * height[seed])
    seed, charge = seed[kept], charge[kept]
    members = np.full((len(seed), len(layout.steps)), -1, np.int32)
    members[:, middle], members[:, middle + 1] = seed, above[kept]
    alive = np.ones(len(seed), bool)
    for direction, count in ((-1, middle), (1, middle + 1)):
        gap = np.zeros(len(seed), int)
        for step in range(1 + (direction > 0), count + 1):
            # A weak light or heavy partner shows only its first peak, a whole shift away.
            rows = np.flatnonzero(alive & ((gap <= _MOST_GAP) | (step <= layout.shift)))
            found = members[rows, middle + direction * step] = look(rows, direction * step)
            gap[rows] = np.where(found >= 0, 0, gap[rows] + 1)
            if step == 1:
                alive[rows] = height[found] <= height[seed[rows]]
    kept = alive & ((members >= 0).sum(axis=1) >= _FEWEST_PEAKS)
    return _distinct(Chains(seed[kept], charge[kept], members[kept]), height, layout)


def _distinct(chains: Chains, height: Column, layout: Layout) -> Chains:
    """Drops the chains that another covers: the chain of a taller peak nearby, or one of twice the charge."""
    (seed, charge, members), middle = chains, layout.tallest
    key, top = seed * 16 + charge, height[seed]
    # Half the charge fits every other peak. That is no rival where the peaks between are tall too.
    between = np.minimum(height[members[:, middle + 1]], 5 * height[members[:, middle + 3]]) > 0.3 * top
    covered = np.isin(key + charge, key[between])
    near = members[:, np.abs(layout.steps) <= layout.shift + 2]
    chain, place = np.nonzero(height[near] > top[:, None])
    covered[chain[np.isin(near[chain, place].astype(int) * 16 + charge[chain], key)]] = True
    return Chains(*(column[~covered] for column in chains))
