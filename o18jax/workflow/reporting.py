"""Gathers what the report shows from results.h5, in bounded memory."""

from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from o18jax.chemistry.sites import Water
from o18jax.data.calibration import Calibration
from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import envelope_of, site_groups
from o18jax.data.status import Status
from o18jax.data.tables import Column, concatenate_tables, distinct_rows, row_count, take_rows, widen
from o18jax.executor import Background, CrashError, RemoteError, WorkerProcess
from o18jax.formats.hdf5 import Store
from o18jax.progress import announce
from o18jax.report.answers import Tally
from o18jax.report.evidence import summed
from o18jax.report.listing import leading_peptides, listing_of, peptide_ranks, ranks_of
from o18jax.report.measurements import Measurements, read_measurements, result_columns
from o18jax.report.overview import Overview
from o18jax.report.page import render
from o18jax.report.peptide_index import PeptideIndex
from o18jax.report.plotted import Pictures, Plotted
from o18jax.report.series import series_of
from o18jax.report.wording import wording_for
from o18jax.workflow.blocks import table_blocks

_PLOTS = "o18jax.report.plots"
_MOST_IONS = 50_000
_SLICES = 25
_COHORT_TABLES = ("runs", "comparisons", "site_comparisons", "alignments", "completeness")


def fitted_parts(estimates: IonEstimates) -> Column:
    """The fitted heights [ion, part, peak], summed over each cluster's spectra.

    The four parts are the light form, the forms between, the heaviest form, and the neighbours.
    """
    clusters, ions, settings = estimates.clusters, estimates.ions, estimates.settings
    pattern = estimates.details.get("pattern", clusters.patterns(settings.isotopes, clusters.peaks))
    pattern = np.nan_to_num(widen(pattern[:, : clusters.peaks], clusters.peaks))
    light, heavy = np.nan_to_num(ions["light"]), np.nan_to_num(ions["heavy"])
    incorporation = np.where(np.isnan(ions["incorporation"]), 0.9, ions["incorporation"])
    if not settings.traits.counts_unlabelled_heavy:
        unlabelled = heavy * (1 - incorporation) ** 2 / np.maximum(incorporation * (2 - incorporation), 1e-9)
        light, heavy = light - unlabelled, heavy + unlabelled
    channels = {"light": light, "medium": np.nan_to_num(ions.get("medium", 0)), "heavy": heavy}
    amounts = np.column_stack([channels[name] for name in settings.labelling.channels])
    parts = np.zeros((len(estimates), 4, clusters.peaks))
    for run, in_run, own in clusters.by_run():
        chemistry = estimates.calibration.get(run, Calibration()).chemistry(Water(settings.water.o18))
        for sites, members in site_groups(own.ions, settings.labelling, settings.enzyme):
            rows = in_run[members]
            envelope = envelope_of(take_rows(clusters.ions, rows), settings.labelling, sites)
            envelope = envelope.fitted_with(pattern[rows], chemistry)
            if "nuisance" in estimates.details:
                envelope = replace(envelope, nuisance=estimates.details["nuisance"][rows])
            fitted = envelope.parts(amounts[rows], incorporation[rows])[..., : clusters.peaks]
            parts[rows, :3, : fitted.shape[2]] = fitted
    taken_up = (
        parts[:, 1:3] * np.nan_to_num(estimates.details.get("uptake", np.zeros(len(parts))))[:, None, None]
    )
    parts[:, 1:3] -= taken_up
    parts[:, 2, 2:] += taken_up.sum(axis=1)[:, :-2]
    parts[ions["status"] == Status.NO_SITE, 1:] = 0
    parts[:, 3] = summed(estimates, "neighbours")
    return parts


def tally_of(store: Store) -> Tally:
    """The counts behind the answers. They are of all ions, but medians are of even slices of a large job."""
    words = wording_for(store.settings())
    columns = ("incorporation", *result_columns(words))
    ions = concatenate_tables([store.table("ions", rows, columns) for rows in _even_slices(store)])
    counts = status_counts(store, "ions"), status_counts(store, "proteins"), _backed_proteins(store)
    return Tally(store.settings(), words, ions, *counts, store.table("runs"))


def overview_of(store: Store) -> Overview:
    """What the report shows."""
    tally, read = tally_of(store), partial(table_blocks, store)
    estimates = IonEstimates.concatenate([store.estimates(rows) for rows in _even_slices(store)])
    tables = {name: store.table(name) for name in _COHORT_TABLES if name in store.file}
    words, index, listings = tally.words, PeptideIndex.of(read), []
    series = series_of(tally.runs, words)
    for level in (level for level in words.levels if store.rows(level.table)):
        if row_count((measured := read_measurements(read, level, words, series)).names):
            listings.append(listing_of(level, measured, tables.get(level.tests, {}), index, words))
    ranks = peptide_ranks(listings)
    return Overview(
        tally=tally,
        estimates=estimates,
        parts=fitted_parts(estimates),
        ion_ranks=ranks_of(estimates.ions, ranks),
        listings=listings,
        peptides=leading_peptides(read, index, ranks, words),
        series=series,
        tables=tables,
        version=store.version,
    )


def plotted_of(overview: Overview) -> Plotted:
    levels = (Measurements(listing.names, listing.cells) for listing in overview.listings)
    return Plotted.of(overview.estimates, overview.tables, levels)


def _even_slices(store: Store) -> list[slice]:
    """All the ions' rows, or of a large job slices that are spread evenly over them."""
    count, size = store.rows("ions"), _MOST_IONS // _SLICES
    if count <= _MOST_IONS:
        return [slice(0, count)]
    return [slice(start, start + size) for start in np.linspace(0, count - size, _SLICES).astype(int)]


def _backed_proteins(store: Store) -> Counter[str]:
    """The statuses of the proteins that have an `ok` peptide which counts, in the tables' first rows."""
    peptides = store.table("peptides", slice(_MOST_IONS), ("sample", "protein_group", "left_out", "status"))
    if "protein_group" not in peptides:  # format 1
        return Counter()
    ok = (peptides["status"] == Status.OK) & (peptides.get("left_out", "") == "")
    backed = set(zip(peptides["sample"][ok], peptides["protein_group"][ok], strict=True))
    proteins = store.table("proteins", slice(_MOST_IONS), ("sample", "protein", "status"))
    rows = zip(proteins["sample"], proteins["protein"], proteins["status"], strict=True)
    return Counter(status for sample, protein, status in rows if (sample, protein) in backed)


def status_counts(store: Store, table: str, column: str = "status") -> Counter[str]:
    counts = Counter[str]()
    for start in range(0, store.rows(table), _MOST_IONS):
        distinct, which = distinct_rows(store.table(table, slice(start, start + _MOST_IONS), (column,)))
        counts.update(dict(zip(distinct[column], np.bincount(which).tolist(), strict=True)))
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
    pictures = plots.draw(plotted_of(overview))
    path.write_text(render(overview, pictures), encoding="utf-8", errors="replace")
