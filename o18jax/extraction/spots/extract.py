"""The clusters of replicate MALDI spots: each spectrum is one spot, and each listed mass one cluster."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from o18jax.chemistry.label import Label
from o18jax.chemistry.sites import Sites
from o18jax.data.clusters import Clusters
from o18jax.data.identifications import Identifications
from o18jax.data.labelling import envelope_of, site_groups
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Ragged, take_rows
from o18jax.extraction.centroids.chromatograms import read_chromatograms
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.centroids.mass_accuracy import Accuracy, learn_accuracy
from o18jax.extraction.discovery.search import discover_in_spots
from o18jax.extraction.discovery.species import unidentified
from o18jax.extraction.lists.check_list import check_masses
from o18jax.extraction.lists.trial import Tolerances, Trial
from o18jax.extraction.provenance import Extracted, RunCalibration, clusters_of_run
from o18jax.extraction.shared_peaks import with_shared_peaks
from o18jax.extraction.spots.overlaps import with_neighbours
from o18jax.extraction.targets import Targets, as_targets

_WIDEST_ERROR = 150.0  # the largest mass error that calibration considers, in ppm
_LEAST_TOLERANCE = 40.0  # ppm; the peaks of a time-of-flight spectrum are wider than this


def extract_spots(files: Sequence[Run], ids: Identifications | None, settings: ExtractSettings) -> Clusters:
    """The listed peptides' clusters. Without `ids`, or with `settings.discover`, ions are discovered."""
    spots = [PeakIndex(file.take(np.array([spectrum]))) for file in files for spectrum in range(len(file))]
    notes = [note for file in files for note in file.notes]
    parts, discovery = [], None
    if ids is not None:
        targets, on_sites = as_targets(ids, settings.labelling)
        charge = np.full(len(ids), spots[0].run.polarity[0])  # single, whichever charge the search saw
        targets = targets.with_columns(rt=np.full(len(ids), np.nan), charge=charge)
        widest = max(_WIDEST_ERROR, settings.tolerance or 0)
        tolerances = Tolerances(widest, shared=_LEAST_TOLERANCE, spacing=_LEAST_TOLERANCE)
        notes += on_sites
        notes += [note.about(ids.source) for note in check_masses(ids, Trial.of(spots, targets, tolerances))]
        distinct = np.unique(targets.ion_numbers(), return_index=True)[1]
        listed = _extract(spots, targets.take(distinct), settings)
        parts.append(listed._replace(clusters=with_shared_peaks(listed.clusters, listed.calibration)))
    if ids is None or settings.discover:
        targets, discovery, width = discover_in_spots([spot.run for spot in spots], settings)
        if parts:
            others = unidentified(targets.ions, parts[0].clusters.ions, targets.label, width, _WIDEST_ERROR)
            targets = Targets(others, targets.label)
        parts.append(_extract(spots, targets, settings))
    return clusters_of_run(parts, files[0].name, len(spots), notes, discovery)


def _extract(spots: list[PeakIndex], targets: Targets, settings: ExtractSettings) -> Extracted:
    """One cluster for each target. Each spot has its own calibration, since a plate is never quite flat."""
    groups, reach = targets.site_groups(), max(_WIDEST_ERROR, settings.tolerance or 0)
    (usual, rows), accuracies = groups[0], []
    for spot in spots:
        accuracy = learn_accuracy(spot, targets.take(rows), usual, np.zeros_like(rows), 1, reach)
        tolerance = settings.tolerance or max(accuracy.tolerance, _LEAST_TOLERANCE)
        accuracies.append(accuracy._replace(tolerance=tolerance))
    offset, tolerance = np.median([(one.offset, one.tolerance) for one in accuracies], axis=0).tolist()
    parts = [_read(spots, accuracies, targets.take(rows), sites) for sites, rows in groups]
    clusters = Clusters.concatenate(parts).take(np.argsort(np.concatenate([rows for _, rows in groups])))
    if settings.neighbours and not targets.label.is_learnt:  # that fit needs envelopes that are known
        clusters = with_neighbours(clusters, targets.label, settings.purity, tolerance)
    clusters = replace(_before_next_ion(clusters, targets.label), label=settings.label)
    return Extracted(clusters, np.arange(len(targets)), RunCalibration(offset, tolerance))


def _read(spots: list[PeakIndex], accuracies: list[Accuracy], targets: Targets, sites: Sites) -> Clusters:
    count = len(targets)
    found = [
        read_chromatograms(spot, targets, targets.envelope(sites), np.zeros(count, int), 1, accuracy)
        for spot, accuracy in zip(spots, accuracies, strict=True)
    ]
    rows = {
        "height": np.hstack([xics.height for xics in found]).reshape(-1, sites.peaks),
        "limit": np.column_stack([_local_detection_limit(spot.run, targets.mass) for spot in spots]).ravel(),
        "mz_error": np.hstack([xics.mz_error for xics in found]).reshape(-1, sites.peaks),
    }
    return Clusters(targets.ions, Ragged(np.arange(count + 1) * len(spots), rows), Ragged.empty(count))


def _before_next_ion(clusters: Clusters, label: Label) -> Clusters:
    """Marks a cluster's last peaks as not measured, from where an ion that is not listed begins.

    Past the heavy form's first peak, no mixture falls more slowly than that form: a taller peak is foreign.
    """
    spectra, foreign = clusters.spectra, np.zeros((len(clusters), clusters.peaks), bool)
    own = np.fmax(clusters.heights - spectra.rows.get("neighbours", 0), 0)
    heights = spectra.reduce(np.add, own)
    limits = spectra.reduce(np.add, np.nan_to_num(spectra.rows["limit"]))
    for sites, rows in site_groups(clusters.ions, label):
        summed = heights[rows, : sites.peaks]
        pattern = envelope_of(take_rows(clusters.ions, rows), label, sites).forms[:, -1, sites.shift :]
        noise = np.maximum(3 * limits[rows], 0.02 * summed.max(axis=1))[:, None]
        most = summed[:, sites.shift : -1] * pattern[:, 1:] / pattern[:, :-1]
        too_tall = summed[:, sites.shift + 1 :] > 2 * most + noise
        foreign[rows, sites.shift + 1 : sites.peaks] = np.cumsum(too_tall, axis=1) > 0
    height = np.where(foreign[spectra.owners], np.nan, clusters.heights)
    return replace(clusters, spectra=Ragged(spectra.offsets, spectra.rows | {"height": height}))


def _local_detection_limit(spot: Run, mass: Column) -> Column:
    """The height of the weakest peak around each mass, since MALDI noise falls steeply with m/z."""
    peaks = spot.peaks.rows
    if len(peaks["mz"]) < 200:
        return np.full(len(mass), np.nan)
    return np.asarray(np.interp(mass, peaks["mz"], ndimage.minimum_filter1d(peaks["height"], 41)))
