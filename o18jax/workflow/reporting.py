"""Gathers what the report shows from results.h5, in bounded memory."""

from collections import Counter
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import site_groups
from o18jax.data.status import Status
from o18jax.data.tables import Column, distinct_rows, widen
from o18jax.executor import Background, CrashError, RemoteError, WorkerProcess
from o18jax.formats.hdf5 import Store
from o18jax.progress import announce
from o18jax.report.evidence import summed
from o18jax.report.listing import PEPTIDE_COLUMNS
from o18jax.report.overview import Overview
from o18jax.report.page import render
from o18jax.report.plotted import Pictures, Plotted
from o18jax.report.wording import wording_for

_PLOTS = "o18jax.report.plots"
_MOST_IONS = 50_000
_SLICES = 25
_MOST_LISTED_ROWS = 200_000


def fitted_parts(estimates: IonEstimates) -> Column:
    """The fitted heights [ion, part, peak], summed over each cluster's spectra.

    The four parts are the molecules with 18O at no site, at some sites and at all sites, and the neighbours.
    """
    clusters, ions, settings = estimates.clusters, estimates.ions, estimates.settings
    pattern = estimates.details.get("pattern", clusters.patterns(settings.isotopes, clusters.peaks))
    pattern = np.nan_to_num(widen(pattern[:, : clusters.peaks], clusters.peaks))
    light, heavy = np.nan_to_num(ions["light"]), np.nan_to_num(ions["heavy"])
    incorporation = np.where(np.isnan(ions["incorporation"]), 0.9, ions["incorporation"])
    if not settings.traits.counts_unlabelled_heavy:
        unlabelled = heavy * (1 - incorporation) ** 2 / np.maximum(incorporation * (2 - incorporation), 1e-9)
        light, heavy = light - unlabelled, heavy + unlabelled
    parts = np.zeros((len(estimates), 4, clusters.peaks))
    for sites, rows in site_groups(clusters.ions, settings.labelling, settings.enzyme):
        envelope = Envelope(sites, pattern[rows])
        forms = envelope.heights(light[rows], heavy[rows], incorporation[rows], settings.water.o18)
        parts[rows, :3] = np.stack([forms[:, 0], forms[:, 1:-1].sum(axis=1), forms[:, -1]], axis=1)
    taken_up = (
        parts[:, 1:3] * np.nan_to_num(estimates.details.get("uptake", np.zeros(len(parts))))[:, None, None]
    )
    parts[:, 1:3] -= taken_up
    parts[:, 2, 2:] += taken_up.sum(axis=1)[:, :-2]
    parts[ions["status"] == Status.NO_SITE, 1:] = 0
    parts[:, 3] = summed(estimates, "neighbours")
    return parts


def overview_of(store: Store) -> Overview:
    """What the report shows. The counts are of all ions, but a large job is drawn from even slices."""
    count, size = store.rows("ions"), _MOST_IONS // _SLICES
    if count <= _MOST_IONS:
        estimates = store.estimates()
    else:
        starts = np.linspace(0, count - size, _SLICES).astype(int)
        estimates = IonEstimates.concatenate(
            [store.estimates(slice(start, start + size)) for start in starts]
        )
    tables = {
        name: store.table(name)
        for name in ("runs", "comparisons", "alignments", "completeness")
        if name in store.file
    }
    listed = f"{wording_for(estimates.settings).listed}s"
    tables["peptides"] = store.table("peptides", slice(_MOST_IONS), PEPTIDE_COLUMNS)
    tables[listed] = store.table(listed, slice(_MOST_LISTED_ROWS))
    return Overview(
        estimates, fitted_parts(estimates), tables, status_counts(store, "ions"), status_counts(store, listed)
    )


def status_counts(store: Store, table: str) -> Counter[str]:
    counts = Counter[str]()
    for start in range(0, store.rows(table), _MOST_IONS):
        distinct, which = distinct_rows(store.table(table, slice(start, start + _MOST_IONS), ("status",)))
        counts.update(dict(zip(distinct["status"], np.bincount(which).tolist(), strict=True)))
    return counts


class PlotProcess(ExitStack):
    """A context that draws the report's plots in a worker process, while the caller writes the rest."""

    def __enter__(self) -> Self:
        self._background = self.enter_context(Background())
        self._process = self.enter_context(WorkerProcess())
        return self

    def load_libraries(self) -> None:
        """Has the worker import Matplotlib now, which takes about as long as the drawing."""
        self._background.start(self._call, "o18jax.executor.processes:load", _PLOTS)

    def draw(self, plotted: Plotted) -> Pictures:
        """The pictures, or none if the worker failed: the results must not be lost with it."""
        self._background.wait()
        return self._call(f"{_PLOTS}:draw_all", plotted) or {}

    def _call(self, function: str, argument: object) -> Any:
        with suppress(CrashError, RemoteError, MemoryError):
            return self._process.call(function, argument)
        return None


def write_report(store: Store, path: Path, plots: PlotProcess) -> None:
    announce("Drawing the report")
    overview = overview_of(store)
    pictures = plots.draw(Plotted.of(overview.estimates, overview.tables))
    path.write_text(render(overview, pictures), encoding="utf-8", errors="replace")
