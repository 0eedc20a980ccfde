"""Compares shares, such as the oxidised one, between conditions, as log odds.

With such a label a sample holds one condition, and is no mixture of two. The log odds take the place of a
protein's log ratio to a common reference, so the moderated test of `comparisons.py` applies.
"""

from collections.abc import Collection

import numpy as np

from o18jax.data.bounds import readout_of
from o18jax.data.sheet import Samples
from o18jax.data.status import Status
from o18jax.data.tables import Table
from o18jax.summary.comparisons import Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.members import Members
from o18jax.summary.occupancy import MODIFIED_SHARE

_NO_CONDITION = ""
_ONE_SD = (0.1587, 0.5, 0.8413)  # the quantiles of a normal at -1, 0 and +1 standard deviations
_MOST_FLAT = 0.3  # a peptide that is more likely to be a false match gives no odds
_AMOUNT_SE = 0.1  # log2: of one form's amount against another's; set by judgement


def log2_odds(members: Members, key: str) -> Table:
    """The log2 odds of peptides or sites, as observations named by the column `key`.

    They are those of the readout's share, or of its `site_share` for the sites that have that column.
    """
    readout = readout_of(members.table)
    has_site = (members.table[key] != "") & (members.table["status"] != Status.NO_SITE)
    table, likelihood = members.take(has_site)
    # The likelihood's quantiles give finite odds even where the interval of the share reaches zero.
    fraction = np.where(likelihood.flat[:, None] < _MOST_FLAT, likelihood.quantiles(_ONE_SD), np.nan)
    light, amount_se = 1 - fraction, 0.0
    if MODIFIED_SHARE in table:
        share, amount_se = table[MODIFIED_SHARE][:, None] * light, _AMOUNT_SE
        odds = share / (1 - share)
    else:
        odds = light / fraction if readout.counts_light else fraction / light
    first, middle, last = np.log2(odds).T
    se = np.hypot((first - last) / 2, amount_se)
    named = {"sample": table["sample"], "name": table[key]}
    no_bounds = np.zeros(len(se), np.int8)
    return named | {"log2_ratio": middle, "log2_ratio_se": se, "side": no_bounds}


def as_mixtures(samples: Samples) -> Samples:
    """Samples of one specimen each, as if that specimen had been mixed with a common reference."""
    return {
        sample: channels._replace(
            light=_NO_CONDITION, light_source="\t" * bool(channels.heavy_source), light_subject=""
        )
        for sample, channels in samples.items()
    }


def compare_shares(
    odds: Observed, samples: Samples, contrast: Contrast, contaminants: Collection[str], name: str
) -> Table:
    """Tests `log2_odds` in samples `as_mixtures`. The column `log2_ratio` is the log2 of the odds ratio.

    The columns of the two groups' mean shares begin with the share's `name`.
    """
    tests = compare(odds, samples, contrast, contaminants)
    del tests["label_effect"]
    share, seen = 1 / (1 + 2**-odds.values.log2_ratio), np.isfinite(odds.values.variance)
    for column, group in zip((f"{name}_first", f"{name}_second"), contrast.groups, strict=False):
        own = seen & [channels.heavy in group and not contrast.is_f_test for channels in samples.values()]
        tests[column] = (share * own).sum(axis=1) / np.where(own.any(axis=1), own.sum(axis=1), np.nan)
    return tests
