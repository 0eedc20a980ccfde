"""Compares each peptide's oxidised share between conditions, as log odds.

With this label a sample holds one condition, and is no mixture of two. A peptide's log odds take the place of
a protein's log ratio to a common reference, so the moderated test of `comparisons.py` applies.
"""

from collections.abc import Collection, Mapping

import numpy as np

from o18jax.data.sheet import Channels
from o18jax.data.status import Status
from o18jax.data.tables import Table
from o18jax.summary.comparisons import compare
from o18jax.summary.members import Members

_NO_CONDITION = ""
_ONE_SD = (0.1587, 0.5, 0.8413)  # the quantiles of a normal at -1, 0 and +1 standard deviations
_MOST_FLAT = 0.3  # a peptide that is more likely to be a false match gives no odds


def log2_odds(peptides: Members) -> Table:
    """The log2 odds of oxidation of the identified peptides with a site, as observations for `compare`."""
    has_site = (peptides.table["sequence"] != "") & (peptides.table["status"] != Status.NO_SITE)
    table, likelihood = peptides.take(has_site)
    # The likelihood's quantiles give finite odds even where the interval of the share reaches zero.
    fraction = np.where(likelihood.flat[:, None] < _MOST_FLAT, likelihood.quantiles(_ONE_SD), np.nan)
    high, middle, low = np.log2((1 - fraction) / fraction).T
    named = {name: table[name] for name in ("sample", "sequence", "protein")}
    no_bounds = np.zeros(len(low), np.int8)
    return named | {"log2_ratio": middle, "log2_ratio_se": (high - low) / 2, "side": no_bounds}


def compare_oxidation(
    odds: Table, conditions: Mapping[str, str], first: str, second: str, contaminants: Collection[str]
) -> Table:
    """Tests each peptide's `log2_odds`. The column `log2_ratio` is the odds ratio of first over second."""
    design = {sample: Channels(_NO_CONDITION, condition) for sample, condition in conditions.items()}
    tests = compare(odds | {"protein": odds["sequence"]}, design, first, second, contaminants)
    del tests["label_effect"]
    sequences, rows, peptide = np.unique(odds["sequence"], return_index=True, return_inverse=True)
    condition = np.array([conditions[sample] for sample in odds["sample"]], object)
    share = 1 / (1 + 2 ** -odds["log2_ratio"])
    tests |= {"protein": odds["protein"][rows], "sequence": sequences}
    for column, name in (("oxidised_first", first), ("oxidised_second", second)):
        own = (condition == name) & np.isfinite(share)
        summed, count = (np.bincount(peptide[own], weights, len(rows)) for weights in (share[own], None))
        tests[column] = summed / np.where(count > 0, count, np.nan)
    return tests
