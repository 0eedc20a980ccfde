"""The command `evaluate`, which measures the precision and the accuracy of a folder of results."""

from pathlib import Path

import numpy as np

from o18jax.data.settings import check_range
from o18jax.data.tables import Table, text_column
from o18jax.formats.hdf5 import open_store
from o18jax.formats.truth import read_truth
from o18jax.formats.tsv import append_table
from o18jax.summary import metrics
from o18jax.workflow.claims import RESULTS, claim_additions
from o18jax.workflow.outputs import results_file
from o18jax.workflow.results import Estimates, read_estimates


def evaluate_job(
    folder: Path,
    truth: Path | None,
    ratio: float | None,
    replicate: Path | None,
    null: Path | None,
    force: bool,
) -> list[str]:
    if ratio is not None:
        check_range("ratio", ratio, 0, 1e9, "It is the mixture's heavy over light.")
    source, names = results_file(folder), ["evaluation.tsv", *["roc.tsv"] * bool(null)]
    with claim_additions(source, names, filter(None, (source, truth, replicate, null)), force) as output:
        estimates = read_estimates(source)
        figures, curve = _figures(estimates, truth, ratio, replicate, null)
        rows = [(scope, *item) for scope, values in figures.items() for item in values.items()]
        scope, measure, value = zip(*rows, strict=True)
        table = {
            "scope": text_column(scope),
            "measure": text_column(measure),
            "value": np.array(value, float),
        }
        with output.staged(RESULTS) as stage:
            append_table(stage("evaluation.tsv"), table)
            if curve:
                append_table(stage("roc.tsv"), curve)
    lines = [
        f"{scope + ':':18}" + "  ".join(f"{name} {_short(value)}" for name, value in values.items())
        for scope, values in figures.items()
    ]
    readout = estimates.settings.labelling.readout
    return [
        f"Of the ok ions; differences are in log2 of the odds, "
        f"and errors are those of the {readout.column} share."
        if readout.is_share
        else "Of the ok ions; differences and errors are in log2.",
        *lines,
        f"Wrote {source.parent / 'evaluation.tsv'}.",
    ]


def _figures(
    estimates: Estimates, truth: Path | None, ratio: float | None, replicate: Path | None, null: Path | None
) -> tuple[dict[str, dict[str, float]], Table | None]:
    """The figures by their scope and name, and the ROC curve if there is a 1:1 mixture to draw it against."""
    by_intensity, curve = metrics.by_intensity(estimates), None
    figures = {f"odd/even, {group}": values for group, values in by_intensity.items()}
    if truth:
        true = read_truth(truth, estimates.settings.labelling)
        figures["truth"] = metrics.against_truth(estimates.ions, true)
        if "medium_ratio" in estimates.ions and (true["medium_ratio"] > 0).any():
            figures["truth, medium"] = metrics.medium_against_truth(estimates.ions, true)
    if ratio:
        figures["known ratio"] = metrics.against_ratio(metrics.trusted(estimates.ions), ratio)
    if replicate:
        figures["between runs"] = metrics.between_runs(estimates.ions, _ions(replicate))
    if null:
        curve, area = metrics.roc(estimates.ions, _ions(null))
        figures["roc"] = {"area": area}
    return figures, curve


def describe_truth(folder: Path, truth: Path) -> str:
    found = metrics.against_truth(_ions(folder), read_truth(truth))
    return (
        f"Against the truth: {found['quantified']:.0%} quantified, "
        f"median error {2 ** found['median_error'] - 1:.1%}, "
        f"{found['gross']:.1%} gross errors, {found['coverage']:.0%} of the 95% intervals cover it"
    )


def _ions(folder: Path) -> Table:
    with open_store(results_file(folder), "results") as store:
        return store.table("ions")


def _short(value: float) -> str:
    return "unknown" if np.isnan(value) else f"{value:.0f}" if value % 1 == 0 else f"{value:.3g}"
