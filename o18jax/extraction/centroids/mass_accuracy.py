"""Learns a run's mass offset and tolerance from the ions that it is known to hold."""

from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.sites import Sites
from o18jax.data.tables import Column, best_in_group
from o18jax.extraction.centroids.index import PeakIndex, Window
from o18jax.extraction.targets import Targets

_DEVIATIONS = 5.0  # the tolerance, in standard deviations of a weak peak's m/z
_LEAST_TOLERANCE = 4.0  # ppm
_IONS_IN_PART, _MOST_PARTS = 25, 24  # of the run, which each have a mass error of their own
_IONS_FOR_SLOPES = 60  # with fewer ions, the mass error is taken to be constant


class Accuracy(NamedTuple):
    """A run's mass error in ppm, as a plane over m/z and time with a drift, and the scatter around it."""

    offset: float = 0.0
    per_mz: float = 0.0  # the change per 1,000 above m/z 700
    per_run: float = 0.0  # the change from the first spectrum to the last
    tolerance: float = 10.0
    strong_sd: float = 1.5  # the standard deviation of one strong peak
    weak_sd: float = 3.0
    calibrants: int = 0  # the number of ions that agree with the plane
    drift: tuple[float, ...] = (0.0,)  # beyond the plane, in each of some equal parts of the run

    def shift(self, mz: Column, progress: Column) -> Column:
        """The factor from true to measured m/z. `progress` goes from 0 to 1 over the run."""
        ppm = self.offset + self.per_mz * (mz - 700) / 1000 + self.per_run * (progress - 0.5)
        return np.asarray(1 + 1e-6 * (ppm + _drift_at(progress, self.drift)))


def _drift_at(progress: Column, drift: tuple[float, ...]) -> Column:
    return np.asarray(np.interp(progress, (np.arange(len(drift)) + 0.5) / len(drift), drift))


def _learn_drift(progress: Column, residual: Column, sd: float) -> tuple[float, ...]:
    """The median residual in equal parts of the run, or no drift if chance explains how those differ."""
    parts = min(len(residual) // _IONS_IN_PART, _MOST_PARTS)
    part = np.minimum(progress * parts, parts - 1).astype(int)
    counts = np.bincount(part.clip(0), minlength=parts)
    if len(filled := np.flatnonzero(counts >= _IONS_IN_PART // 4)) < 3:
        return (0.0,)
    medians = np.array([np.median(residual[part == own]) for own in filled])
    squares = (counts[filled] * (medians / (1.25 * sd)) ** 2).sum()  # a median's error is 1.25 times a mean's
    if special.chdtrc(len(filled), squares) > 1e-4:
        return (0.0,)
    return tuple(np.interp(np.arange(parts), filled, medians).tolist())


def peak_positions(targets: Targets, envelope: Envelope) -> list[Column]:
    """The m/z [ion, peak] of each peak in a typical mixture, and of its lightest and heaviest part."""
    return [mz_of(targets.mass[:, None] + above, targets.charge[:, None]) for above in envelope.blends()]


def scatter_of(error: Column, reach: float, start: float) -> float:
    """The standard deviation of errors that are normal around zero, among others uniform within `reach`."""
    sd, share = start, 0.7
    for _ in range(25):
        density = share * np.exp(-((error / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
        belongs = density / (density + (1 - share) / (2 * reach))
        share = float(np.clip(belongs.mean(), 0.01, 0.99))
        sd = max(float(np.sqrt(((belongs * error**2).sum() + start**2) / (belongs.sum() + 1))), 0.05)
    return sd


def learn_accuracy(
    index: PeakIndex, targets: Targets, sites: Sites, first: Column, rows: int, reach: float
) -> Accuracy:
    """Fits the mass error, up to `reach` ppm, in `rows` spectra from each target's `first` on."""
    pure = np.add.outer(sites.compared, [0, 1]).ravel()  # each of these peaks is mostly one form
    centre = peak_positions(targets, targets.envelope(sites))[0][:, pure].ravel()
    starts = np.repeat(first, len(pure))
    hits = index.find(Window.around(centre, reach, starts, starts + rows))
    error, ion = 1e6 * (hits.mz / centre[hits.window] - 1), hits.window // len(pure)

    # An ion votes with its tallest monoisotopic peak, if the next isotope is there with a similar error.
    tallest = best_in_group(hits.window, hits.height)
    top, size = np.full(len(centre), np.nan), np.zeros(len(centre))
    top[hits.window[tallest]], size[hits.window[tallest]] = error[tallest], hits.height[tallest]
    support = np.where(np.abs(top[::2] - top[1::2]) < reach / 3, size[::2], 0).reshape(-1, 2)
    voters = np.flatnonzero(support.max(axis=1, initial=0) > 0)
    votes = top[::2].reshape(-1, 2)[voters, support[voters].argmax(axis=1)]
    if len(votes) < 3:
        return Accuracy(tolerance=max(reach / 3, 1.5 * np.abs(votes).max(initial=0)), calibrants=len(votes))

    # The fit starts from the densest half of the votes, which wrong identifications do not move.
    ranked, half = np.sort(votes), len(votes) // 2
    densest = int(np.argmin(ranked[half:] - ranked[: len(ranked) - half]))
    core = ranked[densest : densest + half + 1]
    progress = (first + rows / 2) / len(index.run)
    terms = np.column_stack([np.ones(len(first)), (centre[:: len(pure)] - 700) / 1000, progress - 0.5])
    terms[:, 1:] *= len(votes) >= _IONS_FOR_SLOPES
    plane, sd = np.array([np.median(core), 0, 0]), max(0.75 * np.ptp(core), 0.5)
    for _ in range(4):
        residual = votes - terms[voters] @ plane
        sd = scatter_of(residual, reach, sd)
        agree = np.abs(residual) < 3.5 * sd
        design = terms[voters[agree]]
        plane = np.linalg.solve(design.T @ design + np.diag([1e-9, 0.1, 0.1]), design.T @ votes[agree])

    near = np.abs(residual := votes - terms[voters] @ plane) < max(3.5 * sd, reach / 4)
    drift = _learn_drift(progress[voters[near]], residual[near], sd)
    if any(drift):
        residual -= _drift_at(progress[voters], drift)
        sd = scatter_of(residual, reach, sd)
        agree = np.abs(residual) < 3.5 * sd

    # The weak peaks scatter most, and the window must hold them too.
    own = np.isin(ion, voters[agree])
    residual, height = (error - terms[ion] @ plane - _drift_at(progress[ion], drift))[own], hits.height[own]
    weak = residual[height <= np.quantile(height, 0.5)] if len(height) else residual
    widest = max(scatter_of(weak, reach, 1.5 * sd), sd) if len(weak) >= 10 else 2 * sd
    tolerance = np.clip(_DEVIATIONS * widest * (1 + 2 / len(votes)), _LEAST_TOLERANCE, reach)
    return Accuracy._make([*plane.tolist(), float(tolerance), sd, widest, int(agree.sum()), drift])
