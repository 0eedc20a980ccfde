"""What each ion's data say about its heavy fraction f, with the incorporation integrated out.

    likelihood(f) = (1 - flat) * sum(weight * Normal(f; mean, sd)) / Z  +  flat        for 0 <= f <= 1

Z makes the first part integrate to 1 over that range. A normal at either end keeps one-sided evidence, and
a wide one keeps weak evidence.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple, Self

import numpy as np
import scipy  # which loads `scipy.special` on first use

from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, is_among, rows_of

COMPONENTS = 4
LEAST_SD = 1e-9
Z95 = 1.959964
NORMAL_DOF = 1e6  # the degrees of freedom at which Student's t counts as a normal
# Student's t is a normal whose variance is random. These slices of that variance are finest in the tail.
_SLICES = np.array([0, 0.02, 0.15, 0.55, 1])
_INVERSE_DOF = np.linspace(1 / NORMAL_DOF, 1, 129)
_HALVINGS = 40
_NO_EVIDENCE = (Status.NOT_FOUND, Status.C_TERMINAL, Status.NO_SITE, Status.EXCLUDED)
_UNEXPLAINED = (Status.POOR_FIT, Status.NOT_CONVERGED)


class RatioLikelihood(NamedTuple):
    weight: Column  # [ion, component], summing to 1
    mean: Column
    sd: Column
    flat: Column  # [ion]: the chance that the cluster says nothing about this peptide

    @classmethod
    def from_interval(cls, fraction: Column, low: Column, high: Column, dof: Column | float) -> Self:
        """The likelihood as a Student's t with this 95% interval of f. An end at 0 or 1 is open."""
        closed = (low > 0) & (high < 1)
        centre = np.where(closed, (low + high) / 2, fraction)
        reach = np.fmax(high - centre, centre - low)
        known = np.isfinite(centre + reach) & ((low > 0) | (high < 1))
        inverse_dof = np.broadcast_to(1 / np.fmax(dof, 1), centre.shape)
        scales = np.column_stack([np.interp(inverse_dof, _INVERSE_DOF, row) for row in _student_scales()])
        return cls(
            weight=np.tile(np.diff(_SLICES), (len(centre), 1)),
            mean=np.where(known, centre, 0.5)[:, None].repeat(COMPONENTS, axis=1),
            sd=np.maximum(np.where(known, reach, 1.0)[:, None] * scales, LEAST_SD),
            flat=1.0 - known,
        )

    @classmethod
    def from_table(cls, ions: Table, dof: Column | float = NORMAL_DOF) -> Self:
        """The likelihood from the intervals and statuses of ions.tsv, for a model that gives no more."""
        low = np.nan_to_num(ions["ratio_low"] / (1 + ions["ratio_low"]))
        high = np.nan_to_num(ions["ratio_high"] / (1 + ions["ratio_high"]), nan=1.0)
        found = cls.from_interval(ions["heavy_fraction"], low, high, dof)
        return found.silenced(is_among(ions["status"], _UNEXPLAINED)).of_usable(ions)

    def of_usable(self, ions: Table) -> Self:
        """A copy that is flat for ions without a cluster, a site or a clear monoisotopic peak."""
        misaligned = ~is_among(ions.get("alignment", ""), ["", "clear"])
        return self.silenced(is_among(ions["status"], _NO_EVIDENCE) | misaligned)

    def silenced(self, rows: Column) -> Self:
        """A copy that is flat, and so carries no evidence, in these rows and in any that are not finite."""
        rows = rows | ~np.isfinite((self.weight + self.mean + self.sd).sum(axis=1) + self.flat)
        if not rows.any():
            return self
        return type(self)(
            np.where(rows[:, None], 1 / COMPONENTS, self.weight),
            np.where(rows[:, None], 0.5, self.mean),
            np.where(rows[:, None], 1.0, self.sd),
            np.where(rows, 1.0, self.flat),
        )

    def replaced(self, rows: Column, other: Self) -> Self:
        """A copy that takes its values from `other` where `rows` is true."""
        return type(self)(*(np.where(rows, new.T, old.T).T for old, new in zip(self, other, strict=True)))

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def take(self, rows: Column) -> Self:
        return type(self)(*(rows_of(column, rows) for column in self))

    def in_range(self) -> Column:
        """The mass of each ion's normals between 0 and 1, which is Z in the equation above."""
        return np.asarray(np.maximum(self._below(1.0) - self._below(0.0), 1e-300)[:, 0])

    def _below(self, fraction: Column | float) -> Column:
        """The mass of the normals below fractions [ion, point]."""
        z = (np.asarray(fraction)[..., None] - self.mean[:, None]) / self.sd[:, None]
        return np.asarray((self.weight[:, None] * scipy.special.ndtr(z)).sum(axis=-1))

    def quantiles(self, levels: tuple[float, ...]) -> Column:
        """Quantiles [ion, level] of f under a uniform prior, given that the cluster is the peptide's."""
        fraction = np.full((len(self.flat), len(levels)), 0.5)
        wanted = self._below(0.0) + self.in_range()[:, None] * levels
        for halving in range(2, _HALVINGS):
            fraction += np.where(self._below(fraction) < wanted, 1, -1) / 2**halving
        return fraction


@cache
def _student_scales() -> Column:
    """The deviations [component, inverse dof] of normals that mimic a Student's t with 95% in [-1, 1]."""
    dof, middles = 1 / _INVERSE_DOF, (_SLICES[1:] + _SLICES[:-1])[:, None] / 2
    scales = np.sqrt(dof / scipy.special.chdtri(dof, 1 - middles))
    reach = scipy.special.stdtrit(dof, 0.975)
    for _ in range(200):
        reach *= (np.diff(_SLICES) @ scipy.special.ndtr(-reach / scales) / 0.025) ** 0.15
    return np.asarray(scales / reach)
