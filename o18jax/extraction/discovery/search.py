"""Discovery as a whole: in one spectrum, in an LC-MS run, or in replicate spots."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, check_purity_given
from o18jax.data.tables import Column, Table, row_count
from o18jax.extraction.discovery.clusters import CHARGES
from o18jax.extraction.discovery.method import Field, Method
from o18jax.extraction.discovery.oxygen import OxygenMethod
from o18jax.extraction.discovery.points import (
    Points,
    above_chance,
    above_chemical_noise,
    spectrum_points,
    trace_points,
)
from o18jax.extraction.discovery.tags.search import TagMethod
from o18jax.extraction.provenance import DiscoverySummary
from o18jax.extraction.targets import Targets

SPECTRUM_TOLERANCE = 40.0  # ppm (Mason 2007)
_SPOT_TOLERANCE, _UNTRACED_TOLERANCE = 60.0, 15.0  # ppm, for spots and for streams too short to trace
_LEAST_SEED = 2.0  # in a lone spectrum, a peak under so many detection limits starts no cluster
_FEWEST_TO_TRACE = 5  # spectra
_LEARNING_SEEDS = 4000  # the tallest points, from which the first search starts
_FIRST_TOLERANCE = 12.0  # the least tolerance of the first search, in ppm
_CROWDED = 200  # a spot with so many peaks is taken to show its chemical noise


class Discovered(NamedTuple):
    targets: Targets
    summary: DiscoverySummary
    width: float  # of an elution peak at half height, in seconds; infinite for spots


def clusters_in_spectrum(mz: Column, height: Column, settings: ExtractSettings) -> Table:
    """The table of the clusters in one centroided spectrum in positive mode, whose m/z are ascending."""
    run = Run.from_spectra("", [(mz, height)], np.zeros(1))
    method, tolerance = _method(settings), settings.tolerance or SPECTRUM_TOLERANCE
    points = above_chance(spectrum_points(run), tolerance)
    seeds = np.flatnonzero(points.height > _LEAST_SEED * points.detection_limit)
    return method.tabulate(Field(points, CHARGES, polarity=1), tolerance, seeds)


def discover_in_run(streams: Sequence[Run], settings: ExtractSettings) -> Discovered:
    """Finds the ions in the streams of an LC-MS run, from peaks that are traced over time."""
    method, parts, explained, width, tolerance = _method(settings), [], 0.0, 0.0, SPECTRUM_TOLERANCE
    for stream in streams:
        interval = float(np.median(np.diff(stream.time))) if len(stream) > 1 else 1.0
        if is_traced := len(stream) >= _FEWEST_TO_TRACE:
            points, scatter, spectra = trace_points(stream)
            tolerance = settings.tolerance or max(3 * scatter, 4.0)
        else:
            points, spectra = spectrum_points(stream), 2.0 * len(stream)
            tolerance = settings.tolerance or _UNTRACED_TOLERANCE
        others = [other for other in streams if other is not stream]
        field = Field(points, CHARGES, int(stream.polarity[0]), [stream, *others], spectra * is_traced)
        first_tolerance = settings.tolerance or max(tolerance, _FIRST_TOLERANCE)
        prior, spacing_error = method.learn(field, first_tolerance, _tallest(points))
        # Where m/z lie on a grid, a trace has no scatter, though it is off by up to half a step.
        tolerance = settings.tolerance or max(tolerance, 3 * spacing_error)
        parts.append(found := method.find(field, tolerance, prior))
        explained, width = explained + _area(points, found.members), max(width, spectra * interval)
    current = sum(float(stream.peaks.rows["height"].sum(dtype=float)) for stream in streams)
    ions = method.ions([part.clusters for part in parts], tolerance, width, fewest=1)
    summary = DiscoverySummary(explained / current, parts[-1].purity, tolerance)
    return Discovered(Targets(ions, settings.labelling), summary, width)


def discover_in_spots(spots: Sequence[Run], settings: ExtractSettings) -> Discovered:
    """Finds the singly charged ions that are in half of the spots, or in at least three."""
    spectra = [(spot.peaks.rows["mz"], spot.peaks.rows["height"]) for spot in spots]
    run = Run.from_spectra("", spectra, np.zeros(len(spots)))
    points, tolerance = spectrum_points(run), settings.tolerance or _SPOT_TOLERANCE
    crowded = len(points.mz) >= _CROWDED * len(spots)
    if crowded:
        points = above_chemical_noise(points)
    field = Field(points, range(1, 2), int(spots[0].polarity[0]), has_chemical_noise=crowded)
    method = _method(settings)
    found = method.find(field, tolerance, method.learn(field, tolerance, _tallest(points))[0])
    ions = method.ions([found.clusters], 1.5 * tolerance, np.inf, fewest=min(3, (len(spots) + 1) // 2))
    targets = Targets(ions | {"rt": np.full(row_count(ions), np.nan)}, settings.labelling)
    explained = _area(points, found.members) / float(run.peaks.rows["height"].sum())
    return Discovered(targets, DiscoverySummary(explained, found.purity), np.inf)


def _method(settings: ExtractSettings) -> Method[Any, Any]:
    """The method that suits the label. Refuses a label whose ions cannot be told by their masses."""
    label = settings.labelling
    if reason := label.why_not_mass_alone():
        raise InputError(f"the label {label.name} needs identifications of an LC-MS run, since {reason}.")
    check_purity_given(label, settings.purity)
    return TagMethod(settings) if label.likely_kind_counts else OxygenMethod(settings)


def _tallest(points: Points) -> Column:
    """The points from which the first search starts."""
    return np.argsort(points.height / points.detection_limit)[-_LEARNING_SEEDS:]


def _area(points: Points, members: Column) -> float:
    """The summed area of these points, among which -1 stands for none."""
    used = np.zeros(len(points.area) + 1, bool)
    used[members] = True
    return float(points.area[used[:-1]].sum())
