"""Centroided survey spectra of a mixture, with the faults of real ones."""

from dataclasses import dataclass, replace

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.oxygen_envelope import OxygenEnvelope, peak_shifts
from o18jax.chemistry.sites import OxygenSites
from o18jax.data.run import Run
from o18jax.data.tables import Column, Table
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.natural_peaks import natural_pattern, sulphur_parts
from o18jax.simulation.tagged_peaks import TruePeaks, tagged_peaks, tallest_peaks

_UNREAD_PEAKS = 2  # beyond those that extraction reads
_MZ_RANGE = (300.0, 1800.0)


@dataclass(frozen=True)
class Instrument:
    resolution: float = 60_000.0  # at m/z 400
    orbitrap: bool = True  # its resolution falls with the root of m/z; a TOF's does not
    limit: float = 1000.0  # the detection limit
    mass_offset: float = 2.0  # ppm
    mass_error: float = 1.0  # ppm, of a strong peak; three times that at the detection limit
    interval: float = 1.2  # seconds between spectra
    peak_width: float = 9.0  # seconds at half height
    noise: tuple[float, float, float] = (0.25, 0.25, 0.025)  # floor, shot and proportional
    weak_loss: float = 0.3  # the share by which the weakest peaks read low
    knee: float = 25.0  # in detection limits: where half of that loss remains
    steepness: float = 1.5
    saturation: float = np.inf  # in detection limits: where a peak reads half
    noise_peaks: int = 150  # per spectrum
    shape_spread: float = 0.0  # how much more elution peaks differ in width and tailing, on the log scale
    limit_swing: float = 0.0  # the detection limit follows this power of the ion current, as in a trap
    ceiling: float = np.inf  # in detection limits: taller peaks are clipped
    mass_jump: float = 0.0  # ppm by which every m/z is higher in the last third of the run
    exact_masses: bool = True  # else every peptide's isotopes are spaced like an average one's

    def response(self, height: Column) -> Column:
        """The factor by which peaks of these true heights read low."""
        relative = height / self.limit
        kept = 1 - self.weak_loss / (1 + (relative / self.knee) ** self.steepness)
        return np.asarray(kept / np.sqrt(1 + 3 * relative / self.saturation))


REALISTIC = Instrument(shape_spread=0.2, limit_swing=0.5)


def peak_heights(truth: Table, mixture: Mixture) -> Column:
    """The true heights [ion, 18O atoms, peak] at each ion's apex, padded to the ion with the most sites."""
    label, counts = mixture.labelling, truth["one_step_sites"]
    widest = label.oxygen_sites(max(counts.max(), label.usual.one_step))
    pattern = natural_pattern(truth["formula"], widest.peaks + _UNREAD_PEAKS, mixture.carbon13)
    light = truth["abundance"] / (1 + truth["ratio"])
    heights = np.zeros((len(pattern), widest.atoms + 1, pattern.shape[1]))
    for count in np.unique(counts):
        own, sites = counts == count, label.oxygen_sites(count)
        envelope = OxygenEnvelope(sites, pattern[own], nuisance=truth["incorporation"][own])
        heights[own, : sites.atoms + 1] = envelope.heights(
            light[own], (light * truth["ratio"])[own], truth["incorporation"][own], mixture.purity
        )
    if not np.any(truth.get("uptake", 0)):
        return heights
    heavy = heights.copy()
    heavy[:, 0] -= light[:, None] * pattern
    moved = np.pad(heavy * (truth["uptake"] * mixture.purity)[:, None, None], ((0, 0), (0, 1), (0, 0)))
    heights = np.pad(heights, ((0, 0), (0, 1), (0, 0))) - moved
    heights[:, 1:, 2:] += moved[:, :-1, :-2]
    return heights


def tallest_heights(truth: Table, mixture: Mixture) -> Column:
    """The true height of each ion's tallest peak."""
    if mixture.labelling.kinds:
        return tallest_peaks(tagged_peaks(truth, mixture))
    return np.asarray(peak_heights(truth, mixture).sum(axis=1).max(axis=1))


def acquire(truth: Table, mixture: Mixture, instrument: Instrument, random: np.random.Generator) -> Run:
    """The run that the instrument records of the ions in `truth`."""
    shifts, heights, leads = _true_peaks(truth, mixture, instrument)
    mz = mz_of(truth["mass"][:, None, None] + shifts, truth["charge"][:, None, None])
    scanned = (mz > _MZ_RANGE[0]) & (mz < _MZ_RANGE[1])
    ion, form, peak = np.nonzero(scanned & (heights > 0.02 * instrument.limit))
    apex = truth["rt"][ion] - leads[ion, form]
    order = np.argsort(apex, kind="stable")
    ion, mz, heights = ion[order], mz[ion, form, peak][order], heights[ion, form, peak][order]
    apex = apex[order]
    width, tailing = random.lognormal(0, 0.15, len(truth["rt"])), np.full(len(truth["rt"]), 0.6)
    if instrument.shape_spread:
        width *= random.lognormal(0, instrument.shape_spread, len(width))
        tailing *= random.lognormal(0, 3 * instrument.shape_spread, len(width))
    sd, tailing = (instrument.peak_width / 2.6 * width)[ion], tailing[ion]
    time, spectra = np.arange(0, 60 * mixture.minutes, instrument.interval), []
    usual_current = heights.sum() * instrument.peak_width / (60 * mixture.minutes)
    voltage = np.resize(mixture.voltages, len(time))
    passing_at = truth.get("voltage", np.zeros(len(truth["rt"])))[ion]
    for now, own_voltage in zip(time, voltage, strict=True):
        earliest, latest = now - 5 * instrument.peak_width, now + 2.5 * instrument.peak_width
        near = slice(*np.searchsorted(apex, [earliest, latest]))
        late = (now - apex[near]) / sd[near]
        profile = np.exp(-(late**2) / (2 + tailing[near] * np.maximum(late, 0)))
        height = heights[near] * profile * (passing_at[near] == own_voltage) * random.lognormal(0, 0.05)
        limit = instrument.limit * max(height.sum() / usual_current, 0.25) ** instrument.limit_swing
        offset = instrument.mass_offset + instrument.mass_jump * (now > 2 / 3 * time[-1])
        found, height = _spectrum(
            mz[near], height, replace(instrument, limit=limit, mass_offset=offset), random
        )
        spectra.append((found, np.minimum(height, instrument.ceiling * instrument.limit)))
    return replace(Run.from_spectra("run", spectra, time), voltage=voltage)


def _true_peaks(truth: Table, mixture: Mixture, instrument: Instrument) -> TruePeaks:
    if mixture.labelling.kinds:
        return tagged_peaks(truth, mixture)
    shifts, heights = _fine_structure(truth["formula"], peak_heights(truth, mixture), instrument.exact_masses)
    return TruePeaks(shifts, heights, np.zeros(heights.shape[:2]))


def _fine_structure(formula: Column, heights: Column, exact: bool) -> tuple[Column, Column]:
    """The mass above the monoisotopic one, and the height, of the parts [ion, part, peak] of 18O's peaks."""
    peaks, sites = heights.shape[2], OxygenSites(one_step=heights.shape[1] - 1)
    if not exact:
        return peak_shifts(peaks, sites), heights
    shifts, shares = (values.swapaxes(0, 1) for values in sulphur_parts(formula, peaks))
    natural = (np.arange(peaks) - 2 * np.arange(sites.total + 1)[:, None]).clip(0)  # [18O atoms, peak]
    return (
        np.hstack([peak_shifts(peaks, sites, own) for own in shifts]),
        np.hstack([heights * own[:, natural] for own in shares]),
    )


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
    variance = floor * limit**2 + shot * limit * height + proportional * height**2
    height = random.normal(height, np.sqrt(variance))
    seen = np.flatnonzero(height > limit)
    seen = seen[np.argsort(mz[seen])]
    return mz[seen], height[seen]
