"""The members of groups (a peptide's ions, or a protein's peptides), and each group's ratio and status."""

from enum import StrEnum
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.bounds import interval_reasons, readout_of
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, best_in_group, concatenate_tables, take_rows, text_column
from o18jax.summary.combining import Combined, combine
from o18jax.summary.spread import Spread

_MOST_FLAT = 0.99  # a member that is this likely to be a false match is not worth combining
_MOST_ALL_WRONG = 0.3  # a group is `poor_fit` if the chance that all its members are wrong is higher


class LeftOut(StrEnum):
    """Why a peptide does not count for a protein."""

    EXCLUDED = "excluded"
    SHARED = "shared"
    MODIFIED = "modified"
    SAME_PEAK = "same_peak"


class Members(NamedTuple):
    """A table of ions or of peptides, with the ratio likelihood of each row."""

    table: Table
    likelihood: RatioLikelihood

    @classmethod
    def concatenate(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        tables, likelihoods = zip(*parts, strict=True)
        return cls(concatenate_tables(tables), RatioLikelihood.concatenate(likelihoods))

    def take(self, rows: Column) -> Self:
        return type(self)(take_rows(self.table, rows), self.likelihood.take(rows))

    def where(self, kept: Column) -> Self:
        return self if kept.all() else self.take(np.flatnonzero(kept))

    @property
    def informative(self) -> Column:
        return np.asarray(self.likelihood.flat < _MOST_FLAT)

    @property
    def intensity(self) -> Column:
        return np.asarray(np.nan_to_num(self.table["light"] + self.table["heavy"]))

    def best(self, group: Column) -> Column:
        """The row of each group's strongest member, if possible an informative one."""
        size = np.log1p(np.abs(self.intensity))  # so that one huge member does not round the others to zero
        return best_in_group(group, self.informative + size / (1 + 2 * size.max(initial=0)))

    def combined(self, group: Column, spread: Spread) -> tuple[Combined, Table]:
        """Each group's combined ratio, and its output columns. Every member must be informative."""
        found = self._with_own_bounds(combine(self.likelihood, group, spread), group)
        labelled = np.bincount(group, self.table["status"] != Status.LOW_INCORPORATION) > 0
        reasons = {Status.POOR_FIT: found.all_wrong > _MOST_ALL_WRONG, Status.LOW_INCORPORATION: ~labelled}
        reasons |= interval_reasons(found.ratio_low, found.ratio_high, readout_of(self.table))
        return found, {
            "ratio": found.ratio,
            "ratio_low": np.where(found.ratio_low > 0, found.ratio_low, np.nan),
            "ratio_high": np.where(found.ratio_high < np.inf, found.ratio_high, np.nan),
            "log2_ratio_se": found.log2_ratio_se,
            "status": text_column(np.select(list(reasons.values()), list(reasons), Status.OK)),
            "outliers": found.outliers.astype(int),
        }

    def _with_own_bounds(self, found: Combined, group: Column) -> Combined:
        """Leaves an interval open at an end where every member's is: a group sees no channel that none saw.

        A group of one member that has only a bound gets that very bound.
        """
        low = np.nan_to_num(self.table["ratio_low"])
        high = np.where(np.isnan(self.table["ratio_high"]), np.inf, self.table["ratio_high"])
        open_below, open_above = np.bincount(group, low > 0) == 0, np.bincount(group, high < np.inf) == 0
        lone_bound = (np.bincount(group) == 1) & (open_below | open_above)
        return found._replace(
            ratio_low=np.select([open_below, lone_bound], [0.0, np.bincount(group, low)], found.ratio_low),
            ratio_high=np.select(
                [open_above, lone_bound], [np.inf, np.bincount(group, high)], found.ratio_high
            ),
        )
