"""Decides between the candidate clusters that share peaks."""

import numpy as np

from o18jax.data.tables import Column

LEAST_SCORE = 6.0  # the log-likelihood ratio that a candidate needs against there being no cluster
LEAST_SUPPORT, FEWEST_PEAKS = 0.5, 3  # a candidate also needs so many peaks that each add so much to that
_HARMONIC_SHARE, _OTHER_SHARE = 0.25, 0.5  # how much of its support a cluster may share with a better cluster


def winners(score: Column, support: Column, members: Column, charge: Column, point_count: int) -> Column:
    """The rows of the candidates that remain when each claims its peaks, in order of score.

    `members` [candidate, peak] are indices of points, or -1, and `support` is their part in the score.
    A candidate that rests on claimed peaks is dropped, the sooner if its charge and the claimant's are
    multiples of each other, since it is then likely the same ion. Each round accepts all that no undecided
    rival outranks on a peak.
    """
    order = np.argsort(-score, kind="stable")
    charge, count = charge[order], len(order)
    rank, place = np.nonzero((support[order] > LEAST_SUPPORT) & (members[order] >= 0))
    point, share = members[order[rank], place], support[order[rank], place]
    share = share / np.bincount(rank, share, count)[rank]
    claimed_by, accepted = np.zeros(point_count, int), np.zeros(count, bool)
    while len(rank):
        leader = np.full(point_count, count)
        leader[point[::-1]] = rank[::-1]
        ready = np.bincount(rank, leader[point] != rank, count)[rank] == 0
        accepted[rank[ready]], claimed_by[point[ready]] = True, charge[rank[ready]]
        own, other = charge[rank], np.maximum(claimed_by[point], 1)
        allowed = np.where((own % other == 0) | (other % own == 0), _HARMONIC_SHARE, _OTHER_SHARE)
        burden = np.bincount(rank, (claimed_by[point] > 0) * share / allowed, count)
        undecided = ~ready & (burden[rank] < 1)
        rank, point, share = rank[undecided], point[undecided], share[undecided]
    return np.sort(order[accepted])
