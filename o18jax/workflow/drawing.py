"""Draws single plots on request: one of the report's, or the evidence for one ion."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from o18jax.data.errors import InputError
from o18jax.data.settings import check_choice
from o18jax.formats.hdf5 import open_store
from o18jax.formats.output.folder import claim_folder
from o18jax.report.ion_plot import draw_ion
from o18jax.report.plots import PLOTS
from o18jax.report.plotted import Plotted
from o18jax.workflow.blocks import blocks_of
from o18jax.workflow.claims import PICTURE, recognise_earlier_release
from o18jax.workflow.outputs import results_file
from o18jax.workflow.reporting import fitted_parts
from o18jax.workflow.results import Estimates


def plot(estimates: Estimates, kind: str = "ratios") -> Figure:
    """Draws one of the report's plots.

    The kinds are `ratios`, `incorporation`, `intensity`, `mass_error`, `noise` and `response`. A cohort also
    has `runs`, `alignment`, `completeness`, `agreement` and `volcano`.
    """
    check_choice("kind", kind, PLOTS)
    figure = PLOTS[kind].draw(Plotted.of(estimates, estimates.summaries))
    if figure is None:
        raise InputError(f"these results have nothing to show as {kind}: that needs {PLOTS[kind].needs}.")
    return figure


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
    target = target or source.parent / "ion.png"
    check_choice("the picture's extension", target.suffix.lower(), (".png", ".svg", ".pdf"))
    with claim_folder(target.parent, [target.name], inputs=[source], force=force) as output:
        recognise_earlier_release(output)
        with output.staged(PICTURE) as stage:
            figure.savefig(stage(target.name), format=target.suffix[1:].lower(), dpi=150)
    return target
