"""Whether a list of identifications fits its run better than chance would, and if not, what is wrong."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

from o18jax.chemistry.elements import O18_STEP, PROTON, mass_of, mz_of
from o18jax.data.tables import Column, Table, row_count, take_rows
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.sightings import Reach, Sightings, sight

FEWEST_TO_JUDGE = 15  # ions
_MOST_IONS = 300
_NEAR = 6.0  # seconds, from an identification to where its ion is sighted
_DECOY_SHIFTS = np.array([-23, -17, -11, 13, 19, 29]) * 1.0005  # Da: along the masses that peptides have
_SURELY = 0.001  # the chance of a count as high
_PLAINLY_FOUND = 0.45  # of the ions, beyond chance
_MOST_TIME_CHANCE = 0.3  # in a short run every time is nearly right
_AVERAGE_MASS = 1.00063  # over the monoisotopic one


@dataclass(frozen=True)
class Trial:
    """A sample of a list's ions in the streams of a run. An ion may have several rows, each with a time."""

    indexes: Sequence[PeakIndex]
    ions: Table  # `ion`, `row` (in the list), `mass`, `charge`, `heavy_peak`, `rt`
    reach: Reach

    @classmethod
    def of(cls, indexes: Sequence[PeakIndex], targets: Table, eligible: Column, reach: Reach) -> "Trial":
        """Evenly through the masses, so that the order of the list does not matter."""
        mz = mz_of(targets["mass"], targets["charge"])
        eligible = eligible & ~targets["odd_isotopes"]
        rows = np.flatnonzero(eligible & np.any([index.run.covers(mz) for index in indexes], axis=0))
        key = targets["mass"][rows].round(2) + 1e5 * targets["charge"][rows]
        ion = np.unique(key, return_inverse=True)[1]
        ion, left = np.divmod(ion, -(-(ion.max(initial=0) + 1) // _MOST_IONS))
        rows, ion = rows[left == 0], ion[left == 0]
        columns = {name: targets[name][rows] for name in ("mass", "charge", "heavy_peak", "rt")}
        return cls(indexes, columns | {"ion": ion, "row": rows}, reach)

    @property
    def count(self) -> int:
        return int(self.ions["ion"].max(initial=-1)) + 1

    @property
    def too_rounded(self) -> bool:
        """The masses have one decimal, which is not enough for this mass accuracy."""
        mass = self.ions["mass"]
        return bool((mass.round(1) == mass).all() and (2e-6 * self.reach.shared * mass < 0.05).any())

    def changed(self, **columns: Column) -> "Trial":
        return replace(self, ions=self.ions | columns)

    def sightings(self, near: float = _NEAR) -> tuple[Sightings, float]:
        """Those that share a mass error, with their time as `spectrum` and their row as `ion`."""
        parts, rt = [], self.ions["rt"]
        for index in self.indexes:
            time = index.run.time
            span = max(near, float(np.median(np.diff(time)))) if len(time) > 1 else near
            first, stop = (
                np.where(np.isnan(rt), end, np.searchsorted(time, rt + side * span))
                for side, end in ((-1, 0), (1, len(time)))
            )
            found = sight(index, self.ions, first, stop, self.reach)
            parts.append(found._replace(spectrum=time[found.spectrum]))
        return Sightings(*map(np.concatenate, zip(*parts, strict=True))).agreeing(self.reach)

    @cached_property
    def forms(self) -> Column:
        """How many of each ion's forms are sighted near one of its times."""
        found = self.sightings()[0]
        return found._replace(ion=self.ions["ion"][found.ion]).forms(self.count)

    @property
    def found(self) -> int:
        return int(np.count_nonzero(self.forms))

    @cached_property
    def mass_chance(self) -> float:
        """The share that is sighted with wrong masses. A long list needs fewer tries to tell it."""
        shifts = _DECOY_SHIFTS[: max(2, 600 // max(self.count, 1))]
        found = sum(self.changed(mass=self.ions["mass"] + shift).found for shift in shifts)
        return (found + 0.5) / (len(shifts) * self.count + 1)

    @cached_property
    def chance(self) -> float:
        """Or with the times of other ions, if that is more."""
        rt, rows = self.ions["rt"], row_count(self.ions)
        order = np.argsort(rt, kind="stable")
        others = [rt[np.roll(order, rows * fifths // 5)][np.argsort(order)] for fifths in (1, 2, 3)]
        share = np.mean([self.changed(rt=times).found for times in others]) / max(self.count, 1)
        return max(self.mass_chance, min(float(share), _MOST_TIME_CHANCE) * bool(np.isfinite(rt).any()))

    @property
    def fits_plainly(self) -> bool:
        return self.found >= self.count * (self.mass_chance + _PLAINLY_FOUND * (1 - self.mass_chance))

    @property
    def fits(self) -> bool:
        if self.fits_plainly:
            return True
        return self.found > 2 * self.chance * self.count and _is_sure(self.found, self.count, self.chance)

    def beats(self, other: "Trial") -> bool:
        """By a sign test on the ions that only one of the two sights."""
        own, others = self.forms > 0, other.forms > 0
        gained, lost = int((own & ~others).sum()), int((others & ~own).sum())
        return _is_sure(gained, gained + lost, 0.5, 0.05)

    def time_shift(self, furthest: float) -> float:
        """The seconds to add to every time that put the most ions near the top of an elution peak."""
        some = replace(self, ions=take_rows(self.ions, self.ions["ion"] % (self.count // 100 + 1) == 0))
        found, top = some.sightings(furthest)[0], np.zeros(row_count(some.ions))
        np.maximum.at(top, found.ion, found.height)
        found = found.take(found.height > top[found.ion] / 2)
        late = np.round((found.spectrum - some.ions["rt"][found.ion]) / 2)
        votes = np.unique(np.column_stack([late, some.ions["ion"][found.ion]])[np.isfinite(late)], axis=0)[
            :, 0
        ]
        shifts, counts = np.unique(votes, return_counts=True)
        return 2 * float(np.median(shifts[counts >= 0.9 * counts.max()])) if len(votes) else 0.0

    def slip_in_masses(self) -> tuple[str, float]:
        """The usual mistake that explains the most ions of a list of masses, and their share."""
        mass, charge = self.ions["mass"], self.ions["charge"]
        slips = {
            "fit 1.007 Da lower, as if they were [M+H]+": mass - PROTON,
            "fit 1.007 Da higher, as if they were [M-H]-": mass + PROTON,
            "fit as those of the heavy form": mass - self.ions["heavy_peak"] / 2 * O18_STEP,
            "fit 2.004 Da lower, as if they held one 18O": mass - O18_STEP,
            "fit as m/z": mass_of(mass, charge),
            "fit as average masses": mass / _AVERAGE_MASS,
        }
        gains = {
            slip: int((self.changed(mass=other).forms > self.forms).sum()) for slip, other in slips.items()
        }
        slip = max(gains, key=lambda slip: gains[slip])
        sure = gains[slip] > 3 * self.mass_chance * self.count and _is_sure(
            gains[slip], self.count, self.mass_chance
        )
        return (slip, gains[slip] / self.count) if sure and gains[slip] > 1 else ("", 0.0)


def _is_sure(count: int, tries: int, chance: float, level: float = _SURELY) -> bool:
    return count > 0 and bool(special.bdtrc(count - 1, tries, min(chance, 1.0)) < level)
