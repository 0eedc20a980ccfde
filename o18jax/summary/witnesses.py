"""Makes each elution peak count once for its peptide, and a peptide that elutes twice count as a whole."""

import numpy as np

from o18jax.data.bounds import interval_reasons, readout_of
from o18jax.data.likelihood import NORMAL_DOF, Z95, RatioLikelihood
from o18jax.data.status import Status
from o18jax.data.tables import Column, best_in_group, group_numbers, text_column
from o18jax.summary.members import Members

_UNSOUND = (Status.POOR_FIT, Status.LOW_INCORPORATION, Status.NOT_CONVERGED)
_SHARE_SD = 0.1  # the relative error of an elution peak's size, whose tails are cut off


def without_repeats(ions: Members, peptide: Column) -> Members:
    """Silences the ions whose peak another sequence stands for, if their peptide has a peak of its own."""
    if not (repeated := ions.table.get("same_peak", np.zeros(0)) != "").any():
        return ions
    has_own = np.bincount(peptide, ions.informative & ~repeated) > 0
    return ions._replace(likelihood=ions.likelihood.silenced(repeated & has_own[peptide]))


def with_peaks_summed(ions: Members, peptide: Column) -> Members:
    """Puts the sum of an ion's elution peaks into the row of the tallest, and silences the others.

    The peaks are parts of the peptide, such as isomers, whose ratios may differ. Say that charge 2 was
    identified in two peaks, and charges 3 and 4 in one. Either those measure only a part, or the second match
    is false. So only the stronger of them keeps its vote, and if it disagrees with the sum, the peptide's
    interval holds both.
    """
    table = ions.table
    if "same_peak" not in table:  # the rows of a peak table or an earlier release need not be distinct peaks
        return ions
    summable = ions.informative & np.isfinite(table["rt"]) & (table["sequence"] != "")
    summable &= ~np.isin(table["status"], _UNSOUND)
    rows = np.flatnonzero(summable & (np.bincount(peptide, summable)[peptide] > 1))
    peptide_in_run = group_numbers(peptide[rows], table["run"][rows])
    ion = group_numbers(peptide_in_run, table["charge"][rows])
    if not (summed := np.bincount(ion)[ion] > 1).any():
        return ions
    partial = np.flatnonzero(~summed & np.isin(peptide_in_run, peptide_in_run[summed]))
    silent = np.isin(np.arange(len(peptide)), np.r_[rows[summed], rows[partial]])
    silent[rows[partial][best_in_group(peptide_in_run[partial], ions.intensity[rows[partial]])]] = False
    parts, group = ions.take(rows[summed]), np.unique(ion[summed], return_inverse=True)[1]
    leading = rows[summed][best_in_group(group, parts.intensity)]
    total, likelihood = _sums(parts, group)
    found = Members({name: column.copy() for name, column in table.items()}, ions.likelihood.silenced(silent))
    for name in total.keys() & table.keys():
        found.table[name][leading] = total[name]
    for whole, part in zip(found.likelihood, likelihood, strict=True):
        whole[leading] = part
    return found


def _sums(parts: Members, group: Column) -> Members:
    """Each group's heavy fraction, which is the mean of its parts' fractions weighted by their sizes."""
    size = np.bincount(group, parts.intensity)
    weight = parts.intensity / size[group]
    lower, middle, upper = parts.likelihood.quantiles((0.025, 0.5, 0.975)).T
    fraction = np.bincount(group, weight * middle)
    of_sizes = Z95 * _SHARE_SD * (middle - fraction[group])
    down, up = (
        np.sqrt(np.bincount(group, weight**2 * (reach**2 + of_sizes**2)))
        for reach in (middle - lower, upper - middle)
    )
    # An end stays open if no part has it closed.
    low = np.maximum(fraction - down, 0) * (np.bincount(group, parts.table["ratio_low"] > 0) > 0)
    high = np.where(np.bincount(group, parts.table["ratio_high"] > 0) > 0, np.minimum(fraction + up, 1), 1.0)
    with np.errstate(divide="ignore"):
        ratio, ratio_low, ratio_high = (share / (1 - share) for share in (fraction, low, high))
        se = np.log2(ratio_high / ratio_low) / (2 * Z95)
    readout = readout_of(parts.table)
    reasons = interval_reasons(ratio_low, ratio_high, readout)
    table = readout.shares(fraction, ratio_low, ratio_high) | {
        "ratio": ratio,
        "ratio_low": np.where(ratio_low > 0, ratio_low, np.nan),
        "ratio_high": np.where(ratio_high < np.inf, ratio_high, np.nan),
        "log2_ratio_se": np.where(np.isfinite(se), se, np.nan),
        "heavy_fraction": fraction,
        "light": size * (1 - fraction),
        "heavy": size * fraction,
        "spectra": np.bincount(group, parts.table["spectra"]),
        "status": text_column(np.select(list(reasons.values()), list(reasons), Status.OK)),
    }
    likelihood = RatioLikelihood.from_interval(fraction, low, high, NORMAL_DOF)
    return Members(table, likelihood._replace(flat=np.bincount(group, weight * parts.likelihood.flat)))
