"""Compares oxidised shares between conditions, as log odds.

With this label a sample holds one condition, and is no mixture of two. The log odds take the place of a
protein's log ratio to a common reference, so the moderated test of `comparisons.py` applies.
"""

from collections.abc import Collection

import numpy as np

from o18jax.data.sheet import Samples
from o18jax.data.status import Status
from o18jax.data.tables import Table
from o18jax.summary.comparisons import Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.members import Members

_NO_CONDITION = ""
_ONE_SD = (0.1587, 0.5, 0.8413)  # the quantiles of a normal at -1, 0 and +1 standard deviations
_MOST_FLAT = 0.3  # a peptide that is more likely to be a false match gives no odds


def log2_odds(members: Members, key: str) -> Table:
    """The log2 odds of oxidation of peptides or sites, as observations named by the column `key`."""
    has_site = (members.table[key] != "") & (members.table["status"] != Status.NO_SITE)
    table, likelihood = members.take(has_site)
    # The likelihood's quantiles give finite odds even where the interval of the share reaches zero.
    fraction = np.where(likelihood.flat[:, None] < _MOST_FLAT, likelihood.quantiles(_ONE_SD), np.nan)
    high, middle, low = np.log2((1 - fraction) / fraction).T
    named = {"sample": table["sample"], "name": table[key]}
    no_bounds = np.zeros(len(low), np.int8)
    return named | {"log2_ratio": middle, "log2_ratio_se": (high - low) / 2, "side": no_bounds}


def as_mixtures(samples: Samples) -> Samples:
    """Samples of one specimen each, as if that specimen had been mixed with a common reference."""
    return {
        sample: channels._replace(
            light=_NO_CONDITION, light_source="\t" * bool(channels.heavy_source), light_subject=""
        )
        for sample, channels in samples.items()
    }


def compare_oxidation(
    odds: Observed, samples: Samples, contrast: Contrast, contaminants: Collection[str]
) -> Table:
    """Tests `log2_odds` in samples `as_mixtures`. The column `log2_ratio` is the log2 of the odds ratio."""
    tests = compare(odds, samples, contrast, contaminants)
    del tests["label_effect"]
    share, seen = 1 / (1 + 2**-odds.values.log2_ratio), np.isfinite(odds.values.variance)
    for column, group in zip(("oxidised_first", "oxidised_second"), contrast.groups, strict=False):
        own = seen & [channels.heavy in group and not contrast.is_f_test for channels in samples.values()]
        tests[column] = (share * own).sum(axis=1) / np.where(own.any(axis=1), own.sum(axis=1), np.nan)
    return tests
