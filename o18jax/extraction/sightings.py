"""Where a listed ion can be seen at all: a quick look that needs no calibration.

A form is sighted in a spectrum that has its monoisotopic peak and the next isotope, in about the right ratio,
and nothing tall one peak below. So a mass that is off by whole peaks is not sighted.
"""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, O18_STEP, mz_of
from o18jax.data.tables import Column, Table
from o18jax.extraction.index import PeakIndex

_RATIO_ROOM = 3.0  # by which the second isotope may differ from averagine's
_DALTONS_PER_ISOTOPE = 1800.0  # the mass at which that isotope is as tall as the first
_BELOW = 0.35  # of the monoisotopic peak


class Reach(NamedTuple):
    """In ppm."""

    widest: float  # error that is considered
    shared: float  # how far an ion may be from the error that most have
    spacing: float  # of one peak from the next


class Sightings(NamedTuple):
    ion: Column
    form: Column  # 0 for light, 1 for heavy
    spectrum: Column
    error: Column  # ppm
    height: Column

    def take(self, rows: Column) -> "Sightings":
        return Sightings(*(column[rows] for column in self))

    def agreeing(self, reach: Reach) -> tuple["Sightings", float]:
        """Those near the mass error that the most ions share, and that error."""
        centres = np.arange(-reach.widest, reach.widest + 1e-9, reach.shared / 2)
        ions = [len(np.unique(self.ion[np.abs(self.error - centre) < reach.shared])) for centre in centres]
        tied = centres[np.array(ions) == max(ions)]
        best = float(tied[len(tied) // 2])
        return self.take(np.abs(self.error - best) < reach.shared), best

    def forms(self, count: int) -> Column:
        """How many of each ion's two forms were sighted."""
        seen = np.zeros((count, 2), bool)
        seen[self.ion, self.form] = True
        return np.asarray(seen.sum(axis=1))


def sight(index: PeakIndex, ions: Table, first: Column, stop: Column, reach: Reach) -> Sightings:
    """`ions` have `mass`, `charge` and `heavy_peak`. Each has its range of spectra."""
    masses = ions["mass"][:, None] + np.outer(ions["heavy_peak"] / 2, [0, O18_STEP])
    centre, widest = mz_of(masses, ions["charge"][:, None]).ravel(), 1e-6 * reach.widest
    hits = index.find(centre * (1 - widest), centre * (1 + widest), first.repeat(2), stop.repeat(2))
    ion, form = np.divmod(hits.window, 2)
    step = NATURAL_STEP / np.abs(ions["charge"][ion])

    def beside(rows: Column, side: int) -> Column:
        mz, spectrum = hits.mz[rows] + side * step[rows], hits.spectrum[rows]
        found = index.find(
            mz * (1 - 1e-6 * reach.spacing), mz * (1 + 1e-6 * reach.spacing), spectrum, spectrum + 1
        )
        return np.bincount(found.window, found.height, len(rows)) / hits.height[rows]

    rows = np.arange(len(ion))
    against_averagine = beside(rows, 1) * _DALTONS_PER_ISOTOPE / ions["mass"][ion]
    rows = rows[(against_averagine > 1 / _RATIO_ROOM) & (against_averagine < _RATIO_ROOM)]
    rows = rows[beside(rows, -1) < _BELOW]
    error = 1e6 * (hits.mz / centre[hits.window] - 1)
    return Sightings(ion, form, hits.spectrum, error, hits.height).take(rows)
