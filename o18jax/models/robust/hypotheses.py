"""R6: what may be wrong with a cluster, and the prior odds of each such hypothesis."""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from o18jax.engine.typed import AnyArray
from o18jax.models.robust import priors


class Hypotheses(NamedTuple):
    """The first is that nothing is wrong. In a kernel, each field ends with the batch axis."""

    interfered: AnyArray  # [hypothesis, peak]
    distorted: AnyArray
    base_odds: AnyArray
    neighbours: AnyArray  # how many other ions it takes

    def odds(self, interference_rate: Any) -> Any:
        """Against the first."""
        return self.base_odds * interference_rate**self.neighbours


@cache
def hypotheses(peaks: int) -> Hypotheses:
    """Up to two separate peaks, a row of them under one neighbour's envelope, or a distorted pattern."""
    found = {
        hit: (priors.INTERFERED_ODDS**count, count)
        for count in range(3)
        for hit in combinations(range(peaks), count)
    }
    for stride, longest in priors.LONGEST_ENVELOPE.items():
        for length in range(2, longest + 1):
            for first in range(peaks - stride * (length - 1)):
                found[tuple(range(first, first + stride * length, stride))] = (
                    priors.ENVELOPE_ODDS / stride**2,
                    1,
                )
    interfered = np.array([[peak in hit for peak in range(peaks)] for hit in (*found, ())])
    distorted = np.arange(len(interfered)) == len(found)
    return Hypotheses(interfered, distorted, *np.array([*found.values(), (priors.DISTORTED_ODDS, 0)]).T)
