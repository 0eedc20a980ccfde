"""What extraction learns about a run. The fields' names are the keys of `provenance["runs"][run]`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from o18jax.data.clusters import Clusters
from o18jax.data.notes import Note
from o18jax.data.tables import Column, text_column


class RunCalibration(NamedTuple):
    """A run's mass accuracy and peak width. Spots have only the first two fields."""

    mass_offset: float  # ppm
    tolerance: float  # ppm
    mass_scatter: float = np.nan  # the standard deviation of a strong peak's m/z, in ppm
    peak_width: float = np.nan  # of an elution peak at half height, in seconds
    calibrants: float = np.nan  # the number of ions that the mass offset rests on
    ceiling: float = np.inf  # the height at which the detector clips
    deuterium_lead: float = np.nan  # the seconds by which each atom of deuterium makes a form elute earlier


class DiscoverySummary(NamedTuple):
    explained: float  # the share of the ion current that lies in discovered clusters
    discovery_purity: float  # the purity of the label, as given or as estimated by discovery
    discovery_tolerance: float = np.nan  # ppm; not recorded for spots


class Extracted(NamedTuple):
    """The clusters of one set of targets, and the calibration with which they were read."""

    clusters: Clusters
    target: Column  # each cluster's row among the targets
    calibration: RunCalibration


def clusters_of_run(
    parts: Sequence[Extracted], run: str, spectra: int, notes: list[Note], discovery: DiscoverySummary | None
) -> Clusters:
    """Joins and numbers the clusters of a run. Their provenance gets the first part's calibration."""
    clusters = Clusters.concatenate([part.clusters for part in parts])
    names = {"run": text_column([run] * len(clusters)), "cluster": text_column(range(len(clusters)))}
    discovered = discovery._asdict() if discovery else {}
    figures = {"spectra": spectra} | parts[0].calibration._asdict() | discovered
    known = {name: value for name, value in figures.items() if np.isfinite(value)}
    provenance = {"notes": [str(note) for note in notes], "runs": {run: known}}
    return replace(clusters, ions=clusters.ions | names, provenance=provenance)
