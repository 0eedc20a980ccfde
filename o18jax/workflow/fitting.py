"""The stage that fits clusters: those in memory, or those of a file block by block."""

from collections import Counter, defaultdict
from collections.abc import Generator, Iterable
from contextlib import closing
from functools import reduce
from pathlib import Path

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.database import Database
from o18jax.data.estimates import IonEstimates
from o18jax.data.settings import FitSettings
from o18jax.data.site_evidence import EVIDENCE_COLUMNS, settle_sites, with_settled_sites
from o18jax.data.tables import is_among
from o18jax.executor import ahead
from o18jax.formats.hdf5 import Store, is_hdf5, open_store
from o18jax.formats.peak_table import read_peak_table
from o18jax.models.table import calibrate_clusters, fit_clusters, is_calibrated
from o18jax.progress import announce
from o18jax.workflow.blocks import BLOCK, blocks_of

Calibrations = dict[str, Calibration]  # by run

# A run that no block of a file could hold is calibrated on a sample, also where it lies in memory.
_LARGE_RUN, _SAMPLE = BLOCK, 8000
_SCRAMBLING = np.uint64(0x9E3779B97F4A7C15)  # Knuth's multiplicative hash


def fit_with(clusters: Clusters, settings: FitSettings, known: Calibrations | None = None) -> IonEstimates:
    """Fits every cluster. A run is calibrated on these clusters, unless its calibration is `known`."""
    clusters, known = clusters.with_label(settings.label), dict(known or {})
    if is_calibrated(settings) and len(clusters) > _LARGE_RUN:
        for run, size in Counter(clusters["run"].tolist()).items():
            if size > _LARGE_RUN and run not in known:
                known |= _calibrate(run, size, [clusters], settings)
    announce(f"Fitting {len(clusters):,} clusters by {settings.model}")
    return fit_clusters(clusters, settings, known)


def fit_file(
    path: Path, settings: FitSettings, database: Database | None = None
) -> Generator[IonEstimates, None, None]:
    """The estimates of each block of an HDF5 file, or of a whole peak table."""
    if not is_hdf5(path):
        yield fit_with(with_sites_from(read_peak_table(path), settings, database), settings)
        return
    with open_store(path, "clusters") as store:
        store.provenance["inputs"] = [*store.provenance.get("inputs", []), path.name]
        blocks = blocks_of(store)
        known = _calibrate_split_runs(store, blocks, settings) if is_calibrated(settings) else {}
        evidence = (store.described_ions(rows, EVIDENCE_COLUMNS) for rows in blocks)
        sites = settle_sites(evidence, settings.labelling, database) if store.label == settings.label else {}
        with closing(ahead(store.clusters, blocks)) as parts:
            for clusters in parts:
                yield fit_with(with_settled_sites(clusters, sites), settings, known)


def with_sites_from(clusters: Clusters, settings: FitSettings, database: Database | None) -> Clusters:
    """The clusters under the fit's label, with the open sites that they themselves or the database settle."""
    clusters = clusters.with_label(settings.label)
    return with_settled_sites(clusters, settle_sites([clusters.ions], settings.labelling, database))


def stored_label(path: Path) -> str:
    """The label that an HDF5 file was extracted for. A peak table has the default one."""
    if not is_hdf5(path):
        return FitSettings.label
    with open_store(path, "clusters") as store:
        return store.label


def _calibrate_split_runs(store: Store, blocks: list[slice], settings: FitSettings) -> Calibrations:
    """The calibrations of the runs that span several blocks, which no single block could give."""
    places, sizes, known = defaultdict[str, list[slice]](list), Counter[str](), Calibrations()
    for rows in blocks:
        counts = Counter(store.described_ions(rows, ("run",))["run"].tolist())
        sizes += counts
        for run in counts:
            places[run].append(rows)
    for run, own in places.items():
        if len(own) > 1:
            with closing(ahead(store.clusters, own)) as parts:
                known |= _calibrate(run, sizes[run], parts, settings)
    return known


def _calibrate(run: str, size: int, parts: Iterable[Clusters], settings: FitSettings) -> Calibrations:
    """Calibrates one run of so many clusters, which lie in these parts, perhaps among those of other runs."""
    announce(f"Calibrating {run}".strip())
    if size > _LARGE_RUN:
        samples = (_sample_of(run, part) for part in parts)
        training = reduce(lambda kept, more: _sample_of(run, Clusters.concatenate([kept, more])), samples)
    else:
        training = Clusters.concatenate([part.take(np.flatnonzero(part["run"] == run)) for part in parts])
    return calibrate_clusters(training.with_label(settings.label), settings)


def _sample_of(run: str, clusters: Clusters) -> Clusters:
    """The run's clusters whose tallest heights have the least hashes: a random sample in any order."""
    size = clusters.spectra.reduce(np.maximum, np.fmax(clusters.heights, 0).max(axis=1))
    key = size.view(np.uint64) * _SCRAMBLING
    rows = np.flatnonzero(is_among(clusters["run"], [run]))
    return clusters.take(rows[np.lexsort((clusters["mass"][rows], key[rows]))[:_SAMPLE]])
