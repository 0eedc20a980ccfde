"""Counts how many of a list's ions are found in a run, and how many chance would give. Needs no calibration.

A light or heavy form is detected in a spectrum that has its monoisotopic peak and the next isotope, in about
the right ratio, and nothing tall one isotope below. So a mass that is off by whole daltons is not detected.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.data.tables import Column
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.extraction.centroids.index import PeakIndex, Window
from o18jax.extraction.targets import Targets

_MOST_IONS = 300
_NEAR = 6.0  # the most seconds between an identification and a detection of its ion
_RATIO_ROOM = 3.0  # the factor by which the second isotope may differ from averagine's
_DALTONS_PER_ISOTOPE = 1800.0  # the mass at which the second isotope is as tall as the first
_MOST_BELOW = 0.35  # the tallest peak allowed one isotope below, as a share of the monoisotopic peak
_DECOY_SHIFTS = np.array([-23, -17, -11, 13, 19, 29]) * 1.0005  # Da; these keep a peptide's mass defect
_PLAINLY_FOUND = 0.45  # if this share of the ions is found beyond chance, the list needs no further test
_MOST_TIME_CHANCE = 0.3  # caps the match rate of decoy times, since in a short run every time is nearly right


class Tolerances(NamedTuple):
    widest: float  # the largest mass error that is considered, in ppm
    shared: float  # how far an ion's error may be from the error that most ions have, in ppm
    spacing: float  # the largest error in the distance between two isotopes, in ppm


class Detections(NamedTuple):
    match: Column  # the row in the trial
    form: Column  # the channel, with 0 for the light one
    time: Column  # seconds
    error: Column  # ppm
    height: Column


@dataclass(frozen=True)
class Trial:
    """A sample of a list's matches, one in each row, to be looked for in the streams of a run."""

    indexes: Sequence[PeakIndex]
    tolerances: Tolerances
    row: Column  # in the list
    ion: Column  # numbered from 0; matches of one mass and charge are one ion
    mass: Column
    charge: Column
    channel_masses: Column  # [match, channel]: the daltons from `mass` to each channel's main form
    rt: Column  # seconds, or NaN to search the whole run

    @classmethod
    def of(cls, indexes: Sequence[PeakIndex], targets: Targets, tolerances: Tolerances) -> Self:
        """Samples the targets evenly through their masses, so that the order of the list does not matter."""
        mass, charge = targets.mass, targets.charge
        scanned = np.any([index.run.covers(mz_of(mass, charge)) for index in indexes], axis=0)
        rows = np.flatnonzero(scanned & ~targets.ions["odd_isotopes"])
        ion = np.unique(mass[rows].round(2) + 1e5 * charge[rows], return_inverse=True)[1]
        ion, skipped = np.divmod(ion, ion.max(initial=0) // _MOST_IONS + 1)
        rows, ion = rows[skipped == 0], ion[skipped == 0]
        columns = (column[rows] for column in (mass, charge, targets.channel_masses, targets.rt))
        return cls(indexes, tolerances, rows, ion, *columns)

    @property
    def count(self) -> int:
        return int(self.ion.max(initial=-1)) + 1

    @property
    def too_rounded(self) -> bool:
        """Whether the masses have only one decimal, and that is too few for the tolerance."""
        has_one_decimal = (self.mass.round(1) == self.mass).all()
        return bool(has_one_decimal and (2e-6 * self.tolerances.shared * self.mass < 0.05).any())

    def detections(self, seconds: float = _NEAR) -> tuple[Detections, float]:
        """The detections near the matches' times that share the commonest mass error, and that error."""
        found = self.all_detections(seconds)
        widest, shared, _ = self.tolerances
        centres = np.arange(-widest, widest + 1e-9, shared / 2)
        matches = [len(np.unique(found.match[np.abs(found.error - centre) < shared])) for centre in centres]
        tied = centres[np.array(matches) == max(matches)]
        commonest = float(tied[len(tied) // 2])
        return take_each(found, np.abs(found.error - commonest) < shared), commonest

    def all_detections(self, seconds: float = _NEAR) -> Detections:
        """The detections near the matches' times, at any mass error up to the widest."""
        return concatenate_each([self._detect(index, seconds) for index in self.indexes])

    def _detect(self, index: PeakIndex, seconds: float) -> Detections:
        channels = self.channel_masses.shape[1]
        time, rt = index.run.time, self.rt.repeat(channels)
        span = max(seconds, float(np.median(np.diff(time)))) if len(time) > 1 else seconds
        first = np.where(np.isnan(rt), 0, np.searchsorted(time, rt - span))
        stop = np.where(np.isnan(rt), len(time), np.searchsorted(time, rt + span))
        masses = self.mass[:, None] + self.channel_masses
        centre = mz_of(masses, self.charge[:, None]).ravel()
        hits = index.find(Window.around(centre, self.tolerances.widest, first, stop))
        match, form = np.divmod(hits.window, channels)
        step = NATURAL_STEP / np.abs(self.charge[match])

        def relative_height(rows: Column, isotope: int) -> Column:
            mz, spectrum = hits.mz[rows] + isotope * step[rows], hits.spectrum[rows]
            found = index.find(Window.around(mz, self.tolerances.spacing, spectrum, spectrum + 1))
            return np.bincount(found.window, found.height, len(rows)) / hits.height[rows]

        second = relative_height(np.arange(len(match)), 1)
        against_averagine = second * _DALTONS_PER_ISOTOPE / self.mass[match]
        rows = np.flatnonzero((against_averagine > 1 / _RATIO_ROOM) & (against_averagine < _RATIO_ROOM))
        rows = rows[relative_height(rows, -1) < _MOST_BELOW]
        error = 1e6 * (hits.mz / centre[hits.window] - 1)
        return take_each(Detections(match, form, time[hits.spectrum], error, hits.height), rows)

    @cached_property
    def forms(self) -> Column:
        """How many of each ion's channels are detected near one of its times."""
        found, seen = self.detections()[0], np.zeros((self.count, self.channel_masses.shape[1]), bool)
        seen[self.ion[found.match], found.form] = True
        return np.asarray(seen.sum(axis=1))

    @property
    def found(self) -> int:
        return int(np.count_nonzero(self.forms))

    @cached_property
    def mass_chance(self) -> float:
        """The share of the ions that is found with decoy masses. A long list needs fewer decoys per ion."""
        shifts = _DECOY_SHIFTS[: max(2, 600 // max(self.count, 1))]
        found = sum(replace(self, mass=self.mass + shift).found for shift in shifts)
        return (found + 0.5) / (len(shifts) * self.count + 1)

    @cached_property
    def chance(self) -> float:
        """The chance match rate: the larger of the rates with decoy masses and with other matches' times."""
        order = np.argsort(self.rt, kind="stable")
        rank, ascending = np.argsort(order), self.rt[order]
        decoys = [np.roll(ascending, len(order) * fifths // 5)[rank] for fifths in (1, 2, 3)]
        share = np.mean([replace(self, rt=times).found for times in decoys]) / max(self.count, 1)
        return max(self.mass_chance, min(float(share), _MOST_TIME_CHANCE) * bool(np.isfinite(self.rt).any()))

    @property
    def fits_plainly(self) -> bool:
        """Whether far more ions are found than by chance: of all, or of those listed while the run lasted."""
        least = self.mass_chance + _PLAINLY_FOUND * (1 - self.mass_chance)
        if self.found >= self.count * least:
            return True
        # A slice of a run may come with the list of the whole.
        times = np.concatenate([index.run.time for index in self.indexes])
        within = np.unique(self.ion[(self.rt >= times.min()) & (self.rt <= times.max())])
        found = int(np.count_nonzero(self.forms[within]))
        return found >= len(within) * least and is_significant(found, len(within), self.mass_chance)

    @property
    def fits(self) -> bool:
        if self.fits_plainly:
            return True
        is_twice_chance = self.found > 2 * self.chance * self.count
        return is_twice_chance and is_significant(self.found, self.count, self.chance)

    def beats(self, other: Self) -> bool:
        """Whether this trial finds more ions than another, by a sign test on the ions that only one finds."""
        own, others = self.forms > 0, other.forms > 0
        gained, lost = int((own & ~others).sum()), int((others & ~own).sum())
        return is_significant(gained, gained + lost, 0.5, level=0.05)

    def time_shift(self, furthest: float) -> float:
        """The seconds to add to every time that put the most ions near the top of an elution peak."""
        rows = self.ion % (self.count // 100 + 1) == 0  # a hundred ions are enough
        columns = (self.row, self.ion, self.mass, self.charge, self.channel_masses, self.rt)
        some = Trial(self.indexes, self.tolerances, *(column[rows] for column in columns))
        found, top = some.detections(furthest)[0], np.zeros(len(some.ion))
        np.maximum.at(top, found.match, found.height)
        found = take_each(found, (found.height > top[found.match] / 2) & np.isfinite(some.rt[found.match]))
        late = np.round((found.time - some.rt[found.match]) / 2)  # in bins of two seconds
        votes = np.unique(np.column_stack([late, some.ion[found.match]]), axis=0)[:, 0]
        shifts, counts = np.unique(votes, return_counts=True)
        return 2 * float(np.median(shifts[counts >= 0.9 * counts.max()])) if len(votes) else 0.0


def is_significant(count: int, tries: int, chance: float, level: float = 0.001) -> bool:
    """Whether `count` successes are more than `chance` explains, by a one-sided binomial test."""
    return count > 0 and bool(special.bdtrc(count - 1, tries, min(chance, 1.0)) < level)
