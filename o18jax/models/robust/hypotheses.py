"""R6: what may be wrong with a cluster, and the prior odds of each such hypothesis."""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from o18jax.engine.kernel import AnyArray
from o18jax.models.robust import priors


class Hypotheses(NamedTuple):
    """Hypotheses, led by that of no interference. In a kernel, each field ends with a batch axis."""

    interfered: AnyArray  # [hypothesis, peak]
    distorted: AnyArray  # whether the weaker peaks are off the natural pattern
    base_odds: AnyArray  # the prior odds at an interference rate of 1
    neighbours: AnyArray  # how many other ions the hypothesis needs

    def odds(self, interference_rate: Any) -> Any:
        """The prior odds of each hypothesis against that of no interference."""
        return self.base_odds * interference_rate**self.neighbours


@cache
def hypotheses(peaks: int) -> Hypotheses:
    """All hypotheses: up to two interfered peaks, a row of them under one neighbour, or a distortion."""
    found = {
        hit: (priors.INTERFERED_ODDS**count, count)
        for count in range(3)
        for hit in combinations(range(peaks), count)
    }
    for stride, longest in priors.LONGEST_ENVELOPE.items():
        for length in range(2, longest + 1):
            for first in range(peaks - stride * (length - 1)):
                hit = tuple(range(first, first + stride * length, stride))
                found[hit] = priors.ENVELOPE_ODDS / stride**2, 1
    interfered = np.array([[peak in hit for peak in range(peaks)] for hit in (*found, ())])
    distorted = np.arange(len(interfered)) == len(found)
    return Hypotheses(interfered, distorted, *np.array([*found.values(), (priors.DISTORTED_ODDS, 0)]).T)
