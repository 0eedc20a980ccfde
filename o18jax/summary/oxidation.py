"""Compares each peptide's oxidised share between conditions, as log odds.

A sample is one condition here, and not a mixture of two. Its log odds take the place of a protein's log
ratio to a common reference, so the moderated test is the same.
"""

from collections.abc import Collection, Mapping

import numpy as np

from o18jax.data.sheet import Channels
from o18jax.data.status import Status
from o18jax.data.tables import Table
from o18jax.summary.comparisons import compare
from o18jax.summary.members import Members

_NO_CONDITION = ""
_ONE_SD = (0.1587, 0.5, 0.8413)
_MOST_FLAT = 0.3


def log2_odds(peptides: Members) -> Table:
    """Of the identified peptides with a site. They come from the likelihood, and so are finite even where the
    interval of the share reaches zero."""
    table, likelihood = peptides.take(
        (peptides.table["sequence"] != "") & (peptides.table["status"] != Status.NO_SITE)
    )
    fraction = np.where(likelihood.flat[:, None] < _MOST_FLAT, likelihood.quantiles(_ONE_SD), np.nan)
    high, middle, low = np.log2((1 - fraction) / fraction).T
    named = {name: table[name] for name in ("sample", "sequence", "protein")}
    return named | {
        "log2_ratio": middle,
        "log2_ratio_se": (high - low) / 2,
        "side": np.zeros(len(low), np.int8),
    }


def compare_oxidation(
    odds: Table, conditions: Mapping[str, str], first: str, second: str, contaminants: Collection[str]
) -> Table:
    """`log2_ratio` is that of the odds in first over those in second."""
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
