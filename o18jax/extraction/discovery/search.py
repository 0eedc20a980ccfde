"""Discovery as a whole: in one spectrum, in an LC-MS run, or in replicate spots."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.chemistry.label import Label
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, check_purity_given
from o18jax.data.tables import Column, Table, row_count
from o18jax.engine.kernel import concatenate_each, take_each
from o18jax.extraction.centroids.mass_accuracy import scatter_of
from o18jax.extraction.discovery import clusters
from o18jax.extraction.discovery.assignment import Assigned, LabelPrior
from o18jax.extraction.discovery.clusters import CHARGES, Candidates, find_clusters, neutral_mass
from o18jax.extraction.discovery.points import (
    Points,
    above_chance,
    above_chemical_noise,
    spectrum_points,
    trace_points,
)
from o18jax.extraction.discovery.species import Located, group_species
from o18jax.extraction.provenance import DiscoverySummary
from o18jax.extraction.targets import Targets

SPECTRUM_TOLERANCE = 40.0  # ppm (Mason 2007)
_SPOT_TOLERANCE, _UNTRACED_TOLERANCE = 60.0, 15.0  # ppm, for spots and for streams too short to trace
_LEAST_SEED = 2.0  # in a lone spectrum, a peak under so many detection limits starts no cluster
_FEWEST_TO_TRACE = 5  # spectra
_LEARNING_SEEDS = 4000  # the tallest points, from which the first search starts
_FIRST_TOLERANCE = 12.0  # the least tolerance of the first search, in ppm
_FEWEST_PAIRS = 15
_CROWDED = 200  # a spot with so many peaks is taken to show its chemical noise
_NOISE_FRACTION = 0.08  # a heavy fraction that noise alone can give


class Discovered(NamedTuple):
    targets: Targets
    summary: DiscoverySummary
    width: float  # of an elution peak at half height, in seconds; infinite for spots


def clusters_in_spectrum(mz: Column, height: Column, settings: ExtractSettings) -> Table:
    """The table of the clusters in one centroided spectrum in positive mode, whose m/z are ascending."""
    run = Run.from_spectra("", [(mz, height)], np.zeros(1))
    prior, tolerance = _assumed(settings), settings.tolerance or SPECTRUM_TOLERANCE
    points = above_chance(spectrum_points(run), tolerance)
    seeds = np.flatnonzero(points.height > _LEAST_SEED * points.detection_limit)
    found = find_clusters(points, tolerance, prior, settings, seeds=seeds)
    found = take_each(found, np.argsort(found.seed_mz))
    fit, mass = clusters.paper_fit(found, points, prior, settings), neutral_mass(found, 1)
    place = {"mass": mass, "charge": found.charge, "mz": mz_of(mass, found.charge)}
    ratio = fit.heavy / np.where((fit.light > 0) & (fit.heavy > 0), fit.light, np.nan)
    shift = clusters.shift_of(found, settings.labelling)
    alignment = clusters.alignment_status(found.fit.score, found.assignment, shift)
    return place | {"ratio": ratio} | fit._asdict() | {"alignment": alignment}


def discover_in_run(streams: Sequence[Run], settings: ExtractSettings) -> Discovered:
    """Finds the ions in the streams of an LC-MS run, from peaks that are traced over time."""
    parts, explained, width, prior, tolerance = [], 0.0, 0.0, _assumed(settings), SPECTRUM_TOLERANCE
    for stream in streams:
        interval = float(np.median(np.diff(stream.time))) if len(stream) > 1 else 1.0
        if len(stream) >= _FEWEST_TO_TRACE:
            points, scatter, spectra = trace_points(stream)
            tolerance = settings.tolerance or max(3 * scatter, 4.0)
        else:
            points, spectra = spectrum_points(stream), 2.0 * len(stream)
            tolerance = settings.tolerance or _UNTRACED_TOLERANCE
        first_tolerance = settings.tolerance or max(tolerance, _FIRST_TOLERANCE)
        prior, spacing_error = _first_search(points, first_tolerance, settings, CHARGES)
        # Where m/z lie on a grid, a trace has no scatter, though it is off by up to half a step.
        tolerance = settings.tolerance or max(tolerance, 3 * spacing_error)
        found = find_clusters(points, tolerance, prior, settings)
        rt = np.interp(points.time[found.seed], np.arange(len(stream)), stream.time)
        parts.append(_within_windows(found, rt, stream, streams, settings.labelling))
        explained, width = explained + _explained(found, points, settings), max(width, spectra * interval)
    current = sum(float(stream.peaks.rows["height"].sum(dtype=float)) for stream in streams)
    ions = group_species(concatenate_each(parts), settings.labelling, tolerance, width, fewest=1)
    summary = DiscoverySummary(explained / current, prior.purity, tolerance)
    return Discovered(Targets(ions, settings.labelling), summary, width)


def _within_windows(
    found: Candidates, rt: Column, stream: Run, streams: Sequence[Run], label: Label
) -> Located:
    """Drops the clusters at the edge of the scan window that another stream scans whole.

    Any other cluster at the edge is marked `cut`, since a form below the edge would have been missed.
    """
    shift, polarity = clusters.shift_of(found, label)[:, None], stream.polarity[0]
    steps = NATURAL_STEP * np.hstack([-shift, 0 * shift, shift + 1])
    mz = mz_of(neutral_mass(found, polarity)[:, None] + steps, polarity * found.charge[:, None])
    covered, elsewhere = stream.covers(mz), np.zeros(len(mz), bool)
    for other in streams:
        if other is not stream and (other.polarity[0], other.voltage[0]) == (polarity, stream.voltage[0]):
            meanwhile = (rt >= other.time[0]) & (rt <= other.time[-1])
            elsewhere |= other.covers(mz).all(axis=1) & meanwhile
    # With both its forms in sight, a cluster has none further down.
    light, heavy = found.fit.light, found.fit.heavy
    paired = np.minimum(light, heavy) > _NOISE_FRACTION * (light + heavy)
    cut = ~covered[:, 1] | (~covered[:, 0] & ~(paired & covered[:, 2]))
    return take_each(Located(found, rt, np.full(len(mz), polarity), cut), covered.all(axis=1) | ~elsewhere)


def discover_in_spots(spots: Sequence[Run], settings: ExtractSettings) -> Discovered:
    """Finds the singly charged ions that are in half of the spots, or in at least three."""
    spectra = [(spot.peaks.rows["mz"], spot.peaks.rows["height"]) for spot in spots]
    run = Run.from_spectra("", spectra, np.zeros(len(spots)))
    points, tolerance = spectrum_points(run), settings.tolerance or _SPOT_TOLERANCE
    crowded = len(points.mz) >= _CROWDED * len(spots)
    if crowded:
        points = above_chemical_noise(points)
    prior = _first_search(points, tolerance, settings, range(1, 2))[0]
    prior = prior._replace(caution=3.0 if crowded and prior.light_only > 0.5 else 1.0)
    found = find_clusters(points, tolerance, prior, settings, range(1, 2))
    count, fewest = len(found.seed), min(3, (len(spots) + 1) // 2)
    located = Located(found, np.zeros(count), np.full(count, spots[0].polarity[0]), np.zeros(count, bool))
    ions = group_species(located, settings.labelling, 1.5 * tolerance, np.inf, fewest)
    targets = Targets(ions | {"rt": np.full(row_count(ions), np.nan)}, settings.labelling)
    explained = _explained(found, points, settings) / float(run.peaks.rows["height"].sum())
    return Discovered(targets, DiscoverySummary(explained, prior.purity), np.inf)


def _assumed(settings: ExtractSettings) -> LabelPrior:
    check_purity_given(settings.labelling, settings.purity)
    purity = settings.purity or LabelPrior().purity
    return LabelPrior(purity=float(purity), incorporation=0.92 * purity)


def _first_search(
    points: Points, tolerance: float, settings: ExtractSettings, charges: range
) -> tuple[LabelPrior, float]:
    """Estimates the labelling from the tallest clusters, and the deviation of two peaks' distance in ppm."""
    seeds = np.argsort(points.height / points.detection_limit)[-_LEARNING_SEEDS:]
    purity = _assumed(settings).purity if settings.labelling.residues else 1.0
    loose = LabelPrior(purity=purity, incorporation=0.8, spread=0.25)
    found = find_clusters(points, tolerance, loose, settings, charges, seeds)
    found = take_each(found, found.strength > 15)
    first, second = clusters.cluster_points(found, settings.labelling)[:, :2].T
    distance = (points.mz[second] - points.mz[first]) * found.charge - NATURAL_STEP
    error = (1e6 * distance / found.charge / points.mz[first])[(first >= 0) & (second >= 0)]
    deviation = scatter_of(error, tolerance, tolerance / 3) if len(error) >= _FEWEST_PAIRS else 0.0
    return _learnt_prior(found.fit, settings), deviation


def _learnt_prior(fit: Assigned, settings: ExtractSettings) -> LabelPrior:
    fraction = fit.heavy / (fit.light + fit.heavy)
    pairs = fit.incorporation[(fraction > 0.15) & (fraction < 0.9) & (fit.incorporation > 0.3)]
    # Five made-up clusters steady the share where there are few.
    light, usual = (fraction <= _NOISE_FRACTION).sum(), LabelPrior().light_only
    learnt = _assumed(settings)._replace(light_only=float((light + 5 * usual) / (light + len(pairs) + 5)))
    if len(pairs) < _FEWEST_PAIRS or learnt.light_only > 0.8:
        return learnt
    # Averagine's errors scatter the pairs on both sides of the truth, so the very top is above the purity.
    low, middle, top, high = (float(value) for value in np.quantile(pairs, [0.1, 0.5, 0.8, 0.92]))
    purity = float(settings.purity or np.clip(top, 0.5, 0.995))
    spread = max((high - low) / 2, 0.04)
    return learnt._replace(purity=purity, incorporation=min(middle, purity), spread=spread)


def _explained(found: Candidates, points: Points, settings: ExtractSettings) -> float:
    """The summed area of the points that belong to a cluster."""
    used = np.zeros(len(points.area) + 1, bool)
    used[clusters.cluster_points(found, settings.labelling)] = True
    return float(points.area[used[:-1]].sum())
