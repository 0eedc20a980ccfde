"""Chains of peaks spaced 1.00235 / z, as ladders around their tallest peak."""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Column
from o18jax.extraction.discovery.neighbours import Neighbours

SPACING = 1.00235
BELOW, ABOVE = 9, 10  # rungs; room for the furthest alignment, with empty ones beyond it
RUNGS = np.arange(-BELOW, ABOVE + 1)
_MOST_GAP = 2
_FEWEST_PEAKS = 3
_SAME_CLUSTER = 6  # rungs from its tallest peak
_SLACK = np.minimum(0.002 + 0.001 * np.abs(RUNGS), 0.007)  # Da: the steps of 13C and of 18O differ


class Chains(NamedTuple):
    seed: Column
    charge: Column
    rungs: Column  # [chain, rung]: a point's index, or -1


def find_chains(neighbours: Neighbours, seeds: Column, charges: range) -> Chains:
    """A chain has at least three peaks, two of them adjacent, and at most two missing in a row."""
    points = neighbours.points
    seed, charge = np.tile(seeds, len(charges)), np.repeat(np.array(charges), len(seeds))
    height = np.append(points.height, 0.0)

    def look(rows: Column | slice, rung: int) -> Column:
        own, z = seed[rows], charge[rows]
        return neighbours.find(own, points.mz[own] + rung * SPACING / z, _SLACK[BELOW + rung] / z)

    # The tallest peak of a cluster always has the next isotope above it, unless that is under the limit.
    above = look(slice(None), 1)
    kept = (above >= 0) & (height[above] <= height[seed]) & (height[above] > 0.08 * height[seed])
    seed, charge = seed[kept], charge[kept]
    rungs = np.full((len(seed), len(RUNGS)), -1, np.int32)
    rungs[:, BELOW], rungs[:, BELOW + 1] = seed, above[kept]
    alive = np.ones(len(seed), bool)
    for direction, count in ((-1, BELOW), (1, ABOVE)):
        gap = np.zeros(len(seed), int)
        for step in range(1 + (direction > 0), count + 1):
            # A weak light or heavy partner shows only its first peak, four rungs away.
            rows = np.flatnonzero(alive & ((gap <= _MOST_GAP) | (step <= 4)))
            found = rungs[rows, BELOW + direction * step] = look(rows, direction * step)
            gap[rows] = np.where(found >= 0, 0, gap[rows] + 1)
            if step == 1:
                alive[rows] = height[found] <= height[seed[rows]]
    kept = alive & ((rungs >= 0).sum(axis=1) >= _FEWEST_PEAKS)
    return _distinct(Chains(seed[kept], charge[kept], rungs[kept]), height)


def _distinct(chains: Chains, height: Column) -> Chains:
    """Without the chains that another one covers: that of a taller peak nearby, or of twice the charge."""
    seed, charge, rungs = chains
    key, top = seed * 16 + charge, height[seed]
    # Half the charge fits every other peak. That is no rival where the peaks between are tall too.
    between = np.minimum(height[rungs[:, BELOW + 1]], 5 * height[rungs[:, BELOW + 3]]) > 0.3 * top
    covered = np.isin(key + charge, key[between])
    near = rungs[:, BELOW - _SAME_CLUSTER : BELOW + _SAME_CLUSTER + 1]
    chain, rung = np.nonzero(height[near] > top[:, None])
    covered[chain[np.isin(near[chain, rung].astype(int) * 16 + charge[chain], key)]] = True
    return Chains(*(column[~covered] for column in chains))
