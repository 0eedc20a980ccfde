"""Discovery as a whole: in one spectrum, in an LC-MS run, or in replicate spots."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.chemistry.label import Label
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, check_purity_given
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows
from o18jax.extraction.centroids.mass_accuracy import scatter_of
from o18jax.extraction.discovery.assignment import Labelling
from o18jax.extraction.discovery.clusters import (
    CHARGES,
    assignment_doubt,
    cluster_points,
    find_clusters,
    neutral_mass,
    paper_fit,
    shift_of,
)
from o18jax.extraction.discovery.points import (
    Points,
    above_chance,
    above_chemical_noise,
    spectrum_points,
    trace_points,
)
from o18jax.extraction.discovery.species import group_species

SPECTRUM_TOLERANCE = 40.0  # ppm (Mason 2007)
_SPOT_TOLERANCE, _UNTRACED_TOLERANCE = 60.0, 15.0
_LEAST_SEED = 2.0  # in limits: with no other spectrum to confirm it, a weaker peak starts no cluster
_FEWEST_TO_TRACE = 5
_LEARNING_SEEDS = 4000
_FIRST_TOLERANCE = 12.0  # at least
_FEWEST_PAIRS = 15
_CROWDED = 200  # peaks in one spot
_NOISE_FRACTION = 0.08  # a heavy fraction that noise alone can give


class Discovered(NamedTuple):
    targets: Table
    learnt: dict[str, Any]
    width: float  # seconds


def clusters_in_spectrum(mz: Column, height: Column, settings: ExtractSettings) -> Table:
    run = Run.from_spectra("", [(mz, height)], np.zeros(1))
    labelling, tolerance = _assumed(settings), settings.tolerance or SPECTRUM_TOLERANCE
    points = above_chance(spectrum_points(run), tolerance)
    seeds = np.flatnonzero(points.height > _LEAST_SEED * points.limit)
    found = find_clusters(points, tolerance, labelling, settings, seeds=seeds)
    found = take_rows(found, np.argsort(found["seed_mz"]))
    fit, mass = paper_fit(found, points, labelling, settings), neutral_mass(found, 1)
    both = (fit["light"] > 0) & (fit["heavy"] > 0)
    place = {"mass": mass, "charge": found["charge"], "mz": mz_of(mass, found["charge"])}
    ratio = {"ratio": fit["heavy"] / np.where(both, fit["light"], np.nan)}
    amounts = {name: fit[name] for name in ("light", "heavy", "incorporation", "score")}
    doubt = assignment_doubt(found["score"], found["assignment"], shift_of(found, settings.labelling))
    return place | ratio | amounts | {"alignment": doubt}


def discover_in_run(streams: Sequence[Run], settings: ExtractSettings) -> Discovered:
    parts, explained, width, labelling, tolerance = [], 0.0, 0.0, _assumed(settings), SPECTRUM_TOLERANCE
    for stream in streams:
        interval = float(np.median(np.diff(stream.time))) if len(stream) > 1 else 1.0
        if len(stream) >= _FEWEST_TO_TRACE:
            points, scatter, spectra = trace_points(stream)
            tolerance = settings.tolerance or max(3 * scatter, 4.0)
        else:
            points, spectra = spectrum_points(stream), 2.0 * len(stream)
            tolerance = settings.tolerance or _UNTRACED_TOLERANCE
        labelling, spacing_error = _first_search(
            points, settings.tolerance or max(tolerance, _FIRST_TOLERANCE), settings, CHARGES
        )
        # Where m/z lie on a grid, a trace has no scatter, though it is off by up to half a step.
        tolerance = settings.tolerance or max(tolerance, 3 * spacing_error)
        found = find_clusters(points, tolerance, labelling, settings)
        found["rt"] = np.interp(found["time"], np.arange(len(stream)), stream.time)
        parts.append(_within_windows(found, stream, streams, settings.labelling))
        explained, width = explained + _explained(found, points, settings), max(width, spectra * interval)
    current = sum(float(stream.peaks.rows["height"].sum(dtype=float)) for stream in streams)
    targets = group_species(concatenate_tables(parts), settings.labelling, tolerance, width, fewest=1)
    return Discovered(
        targets,
        {
            "explained": explained / current,
            "discovery_purity": labelling.purity,
            "discovery_tolerance": tolerance,
        },
        width,
    )


def _within_windows(found: Table, stream: Run, streams: Sequence[Run], label: Label) -> Table:
    """At the edge of a scan's window, part of a cluster is not measured. It is left to a stream that scans it
    whole. Without one, its form below the edge would have been missed, so it is marked `cut`."""
    shift, polarity = shift_of(found, label)[:, None], stream.polarity[0]
    steps = NATURAL_STEP * np.hstack([-shift, 0 * shift, shift + 1])
    mz = mz_of(neutral_mass(found, polarity)[:, None] + steps, polarity * found["charge"][:, None])
    covered, elsewhere = stream.covers(mz), np.zeros(len(mz), bool)
    for other in streams:
        if other is not stream and (other.polarity[0], other.voltage[0]) == (polarity, stream.voltage[0]):
            meanwhile = (found["rt"] >= other.time[0]) & (found["rt"] <= other.time[-1])
            elsewhere |= other.covers(mz).all(axis=1) & meanwhile
    # With both its forms in sight, a cluster has none further down.
    paired = np.minimum(found["light"], found["heavy"]) > _NOISE_FRACTION * (found["light"] + found["heavy"])
    cut = ~covered[:, 1] | (~covered[:, 0] & ~(paired & covered[:, 2]))
    found = found | {"polarity": np.full(len(mz), polarity), "cut": cut}
    return take_rows(found, covered.all(axis=1) | ~elsewhere)


def discover_in_spots(spots: Sequence[Run], settings: ExtractSettings) -> Discovered:
    run = Run.from_spectra(
        "", [(spot.peaks.rows["mz"], spot.peaks.rows["height"]) for spot in spots], np.zeros(len(spots))
    )
    points, tolerance = spectrum_points(run), settings.tolerance or _SPOT_TOLERANCE
    crowded = len(points.mz) >= _CROWDED * len(spots)
    if crowded:
        points = above_chemical_noise(points)
    labelling = _first_search(points, tolerance, settings, range(1, 2))[0]
    labelling = labelling._replace(caution=3.0 if crowded and labelling.light_only > 0.5 else 1.0)
    found = find_clusters(points, tolerance, labelling, settings, range(1, 2))
    found |= {"rt": np.zeros(row_count(found)), "polarity": np.full(row_count(found), spots[0].polarity[0])}
    targets = group_species(
        found, settings.labelling, 1.5 * tolerance, np.inf, fewest=min(3, (len(spots) + 1) // 2)
    )
    learnt = {
        "explained": _explained(found, points, settings) / float(run.peaks.rows["height"].sum()),
        "discovery_purity": labelling.purity,
    }
    return Discovered(targets | {"rt": np.full(row_count(targets), np.nan)}, learnt, np.inf)


def _assumed(settings: ExtractSettings) -> Labelling:
    check_purity_given(settings.labelling, settings.purity)
    purity = settings.purity or Labelling().purity
    return Labelling(purity=float(purity), incorporation=0.92 * purity)


def _first_search(
    points: Points, tolerance: float, settings: ExtractSettings, charges: range
) -> tuple[Labelling, float]:
    """Around the tallest points, assuming little. Also gives the deviation of two peaks' distance, in ppm."""
    seeds = np.argsort(points.height / points.limit)[-_LEARNING_SEEDS:]
    purity = _assumed(settings).purity if settings.labelling.residues else 1.0
    loose = Labelling(purity=purity, incorporation=0.8, spread=0.25)
    found = find_clusters(points, tolerance, loose, settings, charges, seeds)
    found = take_rows(found, found["strength"] > 15)
    first, second = cluster_points(found, settings.labelling)[:, :2].T
    distance = (points.mz[second] - points.mz[first]) * found["charge"] - NATURAL_STEP
    error = (1e6 * distance / found["charge"] / points.mz[first])[(first >= 0) & (second >= 0)]
    deviation = scatter_of(error, tolerance, tolerance / 3)[0] if len(error) >= _FEWEST_PAIRS else 0.0
    return _learnt_labelling(found, settings), deviation


def _learnt_labelling(found: Table, settings: ExtractSettings) -> Labelling:
    fraction = found["heavy"] / (found["light"] + found["heavy"])
    pairs = found["incorporation"][(fraction > 0.15) & (fraction < 0.9) & (found["incorporation"] > 0.3)]
    # Five made-up clusters steady the share where there are few.
    light, usual = (fraction <= _NOISE_FRACTION).sum(), Labelling().light_only
    learnt = _assumed(settings)._replace(light_only=float((light + 5 * usual) / (light + len(pairs) + 5)))
    if len(pairs) < _FEWEST_PAIRS or learnt.light_only > 0.8:
        return learnt
    # Averagine's errors scatter the pairs on both sides of the truth, so the very top is above the purity.
    low, middle, top, high = (float(value) for value in np.quantile(pairs, [0.1, 0.5, 0.8, 0.92]))
    purity = float(settings.purity or np.clip(top, 0.5, 0.995))
    return learnt._replace(
        purity=purity, incorporation=min(middle, purity), spread=max((high - low) / 2, 0.04)
    )


def _explained(found: Table, points: Points, settings: ExtractSettings) -> float:
    used = np.zeros(len(points.area) + 1, bool)
    used[cluster_points(found, settings.labelling)] = True
    return float(points.area[used[:-1]].sum())
