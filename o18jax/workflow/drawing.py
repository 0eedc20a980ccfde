"""Draws single plots on request: one of the report's, or the evidence for one ion."""

from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from o18jax.data.errors import InputError
from o18jax.data.settings import check_choice
from o18jax.data.tables import Table
from o18jax.formats.hdf5 import open_store
from o18jax.formats.output.folder import claim_folder
from o18jax.report.ion_plot import draw_ion
from o18jax.report.measurements import read_measurements
from o18jax.report.plots import OF_A_COMPARISON, PLOTS
from o18jax.report.plotted import Plotted
from o18jax.report.series import series_of
from o18jax.report.wording import wording_for
from o18jax.workflow.blocks import blocks_of
from o18jax.workflow.claims import PICTURE, recognise_earlier_release
from o18jax.workflow.outputs import results_file
from o18jax.workflow.reporting import fitted_parts, overview_of, plotted_of
from o18jax.workflow.results import Estimates

_EXTENSIONS = (".png", ".svg", ".pdf")


def plot(estimates: Estimates, kind: str = "ratios", *, comparison: str | None = None) -> Figure:
    """Draws one of the report's plots.

    The kinds are `ratios`, `incorporation`, `intensity`, `mass_error`, `noise` and `response`. A cohort also
    has `runs`, `correlation`, `pca`, `pca_batch`, `agreement`, `completeness`, `alignment`, `volcano` and
    `site_volcano`. The last two show one `comparison`, by default the first.
    """

    def read(name: str, columns: tuple[str, ...]) -> Iterator[Table]:
        yield tables[name]

    _check_kind(kind, comparison)
    tables, words = estimates.summaries, wording_for(estimates.settings)
    series = series_of(tables.get("runs", {}), words)
    levels = (read_measurements(read, own, words, series) for own in words.levels if own.table in tables)
    return _draw(Plotted.of(estimates, tables, levels), kind, comparison)


def save_plot(folder: Path, kind: str, comparison: str | None, target: Path | None, force: bool) -> Path:
    """Draws one plot of stored results into a picture file, and returns the file's path."""
    _check_kind(kind, comparison)
    source = results_file(folder)
    with open_store(source, "results") as store:
        figure = _draw(plotted_of(overview_of(store)), kind, comparison)
    name = kind if comparison is None else f"{kind}-{quote(comparison, safe=' ')}"
    return _save(figure, target or source.parent / f"{name}.svg", source, force)


def plot_ion(estimates: Estimates, row: int) -> Figure:
    """The evidence for one row of the ions: its ion chromatograms, and its cluster over the fitted parts."""
    if not 0 <= row < len(estimates):
        raise InputError(f"there is no row {row}: the {len(estimates)} ions are counted from 0.")
    one = estimates.take(np.array([row]))
    return draw_ion(one, fitted_parts(one)[0])


def save_ion(folder: Path, cluster: str, run: str | None, target: Path | None, force: bool) -> Path:
    """Draws one stored ion into a picture file, and returns the file's path."""
    source = results_file(folder)
    with open_store(source, "results") as store:
        rows = []
        for block in blocks_of(store):
            ions = store.table("ions", block, ("run", "cluster"))
            rows += (
                block.start
                + np.flatnonzero((ions["cluster"] == cluster) & ((ions["run"] == run) | (run is None)))
            ).tolist()
        if len(rows) != 1:
            problem = (
                f"{len(rows)} runs have a cluster {cluster!r}. Choose one with --run"
                if rows
                else f"there is no cluster {cluster!r}. See the columns run and cluster of ions.tsv"
            )
            raise InputError(f"{source}: {problem}.")
        figure = plot_ion(Estimates(**vars(store.estimates(slice(rows[0], rows[0] + 1)))), 0)
    return _save(figure, target or source.parent / "ion.png", source, force)


def _check_kind(kind: str, comparison: str | None) -> None:
    check_choice("kind", kind, PLOTS)
    if comparison is not None and kind not in OF_A_COMPARISON:
        raise InputError(
            f"{kind} shows no comparison: leave that out, or choose {' or '.join(OF_A_COMPARISON)}."
        )


def _draw(plotted: Plotted, kind: str, comparison: str | None) -> Figure:
    figure = PLOTS[kind].draw(plotted._replace(comparison=comparison))
    if figure is None:
        raise InputError(f"these results have nothing to show as {kind}: that needs {PLOTS[kind].needs}.")
    return figure


def _save(figure: Figure, target: Path, source: Path, force: bool) -> Path:
    check_choice("the picture's extension", target.suffix.lower(), _EXTENSIONS)
    with claim_folder(target.parent, [target.name], inputs=[source], force=force) as output:
        recognise_earlier_release(output)
        output.check([target.name], PICTURE)
        # With these settings text stays text, so that it can be edited for a journal.
        with (
            output.staged(PICTURE) as stage,
            matplotlib.rc_context({"svg.fonttype": "none", "pdf.fonttype": 42}),
        ):
            figure.savefig(stage(target.name), format=target.suffix[1:].lower(), dpi=150)
    return target
