"""The clusters of replicate MALDI spots: each spectrum is one spot, and each listed mass one cluster."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.chemistry.sites import Sites
from o18jax.data.clusters import Clusters, natural_patterns
from o18jax.data.identifications import Identifications
from o18jax.data.labelling import heavy_peaks, site_groups
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Ragged, Table, row_count, take_rows
from o18jax.extraction.accuracy import learn_accuracy
from o18jax.extraction.agreement import Trial
from o18jax.extraction.chromatography import named
from o18jax.extraction.discovery.search import discover_in_spots
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.identified import as_targets, ion_numbers
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.overlaps import with_neighbours
from o18jax.extraction.placing import check_masses
from o18jax.extraction.sightings import Reach
from o18jax.extraction.windows import Accuracy, read_chromatograms

_WIDEST_ERROR = 150.0  # ppm
_LEAST_TOLERANCE = 40.0  # the peaks of a time-of-flight spectrum are wider than this


def extract_spots(files: Sequence[Run], ids: Identifications | None, settings: ExtractSettings) -> Clusters:
    spots = [file.take(np.array([spectrum])) for file in files for spectrum in range(len(file))]
    learnt: dict[str, Any] = {"spectra": len(spots)}
    parts, notes = [], [str(note) for file in files for note in file.notes]
    if ids is not None:
        targets, remarks = as_targets(ids, settings.labelling)
        targets["rt"] = np.full(len(ids), np.nan)
        notes += remarks
        targets["charge"] = np.full(len(ids), spots[0].polarity[0])  # whichever the search saw
        reach = Reach(max(_WIDEST_ERROR, settings.tolerance or 0), _LEAST_TOLERANCE, _LEAST_TOLERANCE)
        listed = targets | {"heavy_peak": heavy_peaks(targets, settings.labelling)}
        notes += check_masses(
            ids, Trial.of(list(map(PeakIndex, spots)), listed, np.ones(len(ids), bool), reach)
        )
        distinct = np.unique(ion_numbers(targets), return_index=True)[1]
        parts.append(_extract(spots, take_rows(targets, distinct), settings, learnt))
    if ids is None or settings.discover:
        found = discover_in_spots(spots, settings)
        learnt |= found.learnt
        targets = found.targets
        if parts:
            targets = unidentified(targets, parts[0].ions, settings.labelling, np.inf, _WIDEST_ERROR)
        parts.append(_extract(spots, targets, settings, dict(learnt) if parts else learnt))
    return named(Clusters.concatenate(parts), files[0].name, notes, learnt)


def _extract(spots: list[Run], targets: Table, settings: ExtractSettings, learnt: dict[str, Any]) -> Clusters:
    """Each spot has its own mass offset, since the plate is never quite flat."""
    groups, indexes = site_groups(targets, settings.labelling), [PeakIndex(spot) for spot in spots]
    (usual, rows), reach, accuracies = groups[0], max(_WIDEST_ERROR, settings.tolerance or 0), []
    for index in indexes:
        accuracy, _ = learn_accuracy(index, take_rows(targets, rows), usual, 0 * rows, 1, reach)
        accuracies.append(
            accuracy._replace(tolerance=settings.tolerance or max(accuracy.tolerance, _LEAST_TOLERANCE))
        )
    learnt["mass_offset"] = float(np.median([accuracy.offset for accuracy in accuracies]))
    learnt["tolerance"] = float(np.median([accuracy.tolerance for accuracy in accuracies]))
    parts = [_read(indexes, accuracies, take_rows(targets, rows), sites) for sites, rows in groups]
    clusters = Clusters.concatenate(parts).take(np.argsort(np.concatenate([rows for _, rows in groups])))
    if settings.neighbours:
        clusters = with_neighbours(clusters, settings.labelling, settings.purity, learnt["tolerance"])
    return replace(_before_next_ion(clusters, settings.labelling), label=settings.label)


def _read(indexes: list[PeakIndex], accuracies: list[Accuracy], targets: Table, sites: Sites) -> Clusters:
    count = row_count(targets)
    found = [
        read_chromatograms(index, targets, sites, np.zeros(count, int), 1, accuracy)
        for index, accuracy in zip(indexes, accuracies, strict=True)
    ]
    height = np.concatenate([spot.height for spot in found], axis=1)
    error = np.concatenate([spot.error for spot in found], axis=1) / np.where(height > 0, height, np.nan)
    limit = np.column_stack([_local_limit(index.run, targets) for index in indexes])
    rows = {
        "height": height.reshape(-1, sites.peaks),
        "limit": limit.ravel(),
        "mz_error": error.reshape(-1, sites.peaks).astype(np.float32),
    }
    return Clusters(targets, Ragged(np.arange(count + 1) * len(indexes), rows), Ragged.empty(count))


def _before_next_ion(clusters: Clusters, label: Label) -> Clusters:
    """Past the heavy form's first peak, no mixture falls more slowly than that form does: a peak far above
    that begins an ion that is not listed, and is not measured for this one."""
    spectra, foreign = clusters.spectra, np.zeros((len(clusters), clusters.peaks), bool)
    own = np.fmax(clusters.heights - spectra.rows.get("neighbours", 0), 0)
    heights, limits = (
        spectra.reduce(np.add, values) for values in (own, np.nan_to_num(spectra.rows["limit"]))
    )
    for sites, rows in site_groups(clusters.ions, label):
        summed = heights[rows, : sites.peaks]
        pattern = natural_patterns(take_rows(clusters.ions, rows), None, sites.peaks - sites.shift)
        noise = np.maximum(3 * limits[rows], 0.02 * summed.max(axis=1))[:, None]
        most = summed[:, sites.shift : -1] * pattern[:, 1:] / pattern[:, :-1]
        foreign[rows, sites.shift + 1 : sites.peaks] = (
            np.cumsum(summed[:, sites.shift + 1 :] > 2 * most + noise, axis=1) > 0
        )
    height = np.where(foreign[spectra.owners], np.nan, clusters.heights)
    return replace(clusters, spectra=Ragged(spectra.offsets, spectra.rows | {"height": height}))


def _local_limit(spot: Run, targets: Table) -> Column:
    """MALDI noise falls steeply with m/z, so the limit is the weakest of the peaks around each cluster."""
    from scipy import ndimage

    peaks = spot.peaks.rows
    if len(peaks["mz"]) < 200:
        return np.full(row_count(targets), np.nan)
    return np.asarray(np.interp(targets["mass"], peaks["mz"], ndimage.minimum_filter1d(peaks["height"], 41)))
