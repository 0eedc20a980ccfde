"""Centroided survey spectra of a mixture, with the faults of real ones."""

from dataclasses import dataclass

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.envelope import Envelope, peak_shifts
from o18jax.chemistry.isotopes import exact_pattern
from o18jax.chemistry.sites import Sites
from o18jax.data.run import Run
from o18jax.data.tables import Column, Table
from o18jax.simulation.mixture import Mixture

_UNREAD_PEAKS = 2  # beyond those that extraction reads
_MZ_RANGE = (300.0, 1800.0)


@dataclass(frozen=True)
class Instrument:
    resolution: float = 60_000.0  # at m/z 400
    orbitrap: bool = True  # its resolution falls with the root of m/z; a TOF's does not
    limit: float = 1000.0
    mass_offset: float = 2.0  # ppm
    mass_error: float = 1.0  # ppm, of a strong peak; three times that at the limit
    interval: float = 1.2  # seconds between spectra
    peak_width: float = 9.0  # seconds at half height
    noise: tuple[float, float, float] = (0.25, 0.25, 0.025)  # floor, shot and proportional
    weak_loss: float = 0.3  # the share by which the weakest peaks read low
    knee: float = 25.0  # in limits: where half of that loss remains
    steepness: float = 1.5
    saturation: float = np.inf  # in limits: where a peak reads half
    noise_peaks: int = 150  # per spectrum

    def response(self, height: Column) -> Column:
        relative = height / self.limit
        return np.asarray(
            (1 - self.weak_loss / (1 + (relative / self.knee) ** self.steepness))
            / np.sqrt(1 + 3 * relative / self.saturation)
        )


def peak_heights(truth: Table, mixture: Mixture) -> Column:
    """At the apex [ion, 18O atoms, peak], with room for the ion that has the most sites."""
    label, counts = mixture.labelling, truth["one_step_sites"]
    widest = label.sites(label.exchanging, max(counts.max(), label.usual.one_step))
    pattern = exact_pattern(truth["formula"], widest.peaks + _UNREAD_PEAKS)
    light, heights = (
        truth["abundance"] / (1 + truth["ratio"]),
        np.zeros(Envelope(widest, pattern).forms.shape),
    )
    for count in np.unique(counts):
        own, sites = counts == count, label.sites(label.exchanging, count)
        heights[own, : sites.total + 1] = Envelope(sites, pattern[own]).heights(
            light[own], (light * truth["ratio"])[own], truth["incorporation"][own], mixture.purity
        )
    return heights


def acquire(truth: Table, mixture: Mixture, instrument: Instrument, random: np.random.Generator) -> Run:
    heights = peak_heights(truth, mixture)
    shifts = peak_shifts(heights.shape[2], Sites(one_step=heights.shape[1] - 1))
    mz = mz_of(truth["mass"][:, None, None] + shifts, truth["charge"][:, None, None])
    ion, form, peak = np.nonzero(
        (heights > 0.02 * instrument.limit) & (mz > _MZ_RANGE[0]) & (mz < _MZ_RANGE[1])
    )
    order = np.argsort(truth["rt"][ion], kind="stable")
    ion, mz, heights = ion[order], mz[ion, form, peak][order], heights[ion, form, peak][order]
    apex = truth["rt"][ion]
    sd = (instrument.peak_width / 2.6 * random.lognormal(0, 0.15, len(truth["rt"])))[ion]
    time, spectra = np.arange(0, 60 * mixture.minutes, instrument.interval), []
    for now in time:
        near = slice(
            *np.searchsorted(apex, [now - 5 * instrument.peak_width, now + 2.5 * instrument.peak_width])
        )
        late = (now - apex[near]) / sd[near]
        profile = np.exp(-(late**2) / (2 + 0.6 * np.maximum(late, 0)))  # it tails
        spectra.append(
            _spectrum(mz[near], heights[near] * profile * random.lognormal(0, 0.05), instrument, random)
        )
    return Run.from_spectra("run", spectra, time)


def _spectrum(
    mz: Column, height: Column, instrument: Instrument, random: np.random.Generator
) -> tuple[Column, Column]:
    limit, present = instrument.limit, height > 0.02 * instrument.limit
    mz = np.concatenate([mz[present], random.uniform(*_MZ_RANGE, instrument.noise_peaks)])
    height = np.concatenate([height[present], limit * (1 + random.exponential(0.6, instrument.noise_peaks))])
    if not len(mz):
        return mz, height
    order = np.argsort(mz)
    mz, height = mz[order], height[order]

    # Peaks closer than their width become one centroid, which adds to one ion and may rob the other.
    width = mz / instrument.resolution * (np.sqrt(mz / 400) if instrument.orbitrap else 1)
    starts = np.flatnonzero(np.diff(mz, prepend=0) > width)
    mz = np.add.reduceat(mz * height, starts) / np.add.reduceat(height, starts)
    height = np.add.reduceat(height, starts)

    error = instrument.mass_error * np.sqrt(1 + 8 * limit / np.maximum(height, limit))
    mz *= 1 + 1e-6 * random.normal(instrument.mass_offset, error)
    height *= instrument.response(height)
    floor, shot, proportional = np.square(instrument.noise)
    height = random.normal(
        height, np.sqrt(floor * limit**2 + shot * limit * height + proportional * height**2)
    )
    seen = np.flatnonzero(height > limit)
    seen = seen[np.argsort(mz[seen])]
    return mz[seen], height[seen]
