"""The jobs of one or a few runs. Each gives the lines of its closing summary."""

from collections.abc import Collection, Sequence
from contextlib import closing
from functools import partial
from importlib import import_module
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.formats.hdf5 import open_store, stored_kind
from o18jax.formats.output.folder import OutputFolder
from o18jax.report.overview import describe_calibration, describe_extraction, describe_statuses
from o18jax.workflow.claims import (
    check_no_cohort_is_lost,
    claim_results,
    describe_leftovers,
    is_cohort,
    output_files,
)
from o18jax.workflow.extracting import extract_each
from o18jax.workflow.fitting import part_of, parts_of_file, stored_label
from o18jax.workflow.folder import chosen_outputs, closing_line, write_results
from o18jax.workflow.reporting import Painter, status_counts
from o18jax.workflow.results import store_clusters

__all__ = [
    "ExtractSettings",
    "FitSettings",
    "chosen_outputs",
    "extract_job",
    "fit_job",
    "quantify_job",
    "stored_label",
]
_MOST_LINES = 8


def quantify_job(
    runs: list[Path],
    ids: Sequence[Path],
    path: Path,
    extraction: ExtractSettings,
    fitting: FitSettings,
    outputs: Collection[str],
    force: bool,
) -> list[str]:
    with claim_results(path, output_files(outputs), [*runs, *ids], force) as folder:
        check_no_cohort_is_lost(folder)
        return quantify_into(folder, runs, ids, extraction, fitting, outputs)


def quantify_into(
    folder: OutputFolder,
    runs: list[Path],
    ids: Sequence[Path],
    extraction: ExtractSettings,
    fitting: FitSettings,
    outputs: Collection[str],
) -> list[str]:
    check_named_device(fitting.device)
    extraction = extraction.for_fitting(fitting)

    def start_painter(_: object) -> None:
        if "report" in outputs:
            painter.start()  # not earlier: while the first run is read, no core is free

    def get_ready() -> None:
        """Later, these would load while all else waits."""
        needed = {
            "scipy.sparse.csgraph": not ids,
            "o18jax.models.table": True,
            "o18jax.workflow.summarising": True,
            "pyarrow.compute": "tsv" in outputs,
            "o18jax.report.page": "report" in outputs,
        }
        for module in filter(needed.get, needed):
            import_module(module)

    with Painter() as painter:
        each = extract_each(runs, ids, extraction, seeing=start_painter, meanwhile=get_ready)
        write_results(map(partial(part_of, settings=fitting), each), folder, outputs, painter=painter)
    return summarise(folder, outputs)


def extract_job(
    runs: list[Path], ids: Sequence[Path], path: Path, settings: ExtractSettings, force: bool
) -> list[str]:
    check_named_device(settings.device)
    kept = store_clusters(extract_each(runs, ids, settings), path, [*runs, *ids], force)
    with open_store(path, "clusters") as store:
        lines = _shortened(store.provenance["notes"]) + _shortened(describe_extraction(store.provenance))
        return [
            *lines,
            *kept,
            f"Wrote {store.rows('clusters/ions'):,} clusters to {path}. Next: o18jax fit {path} -o results",
        ]


def fit_job(
    source: Path, path: Path, settings: FitSettings, outputs: Collection[str], force: bool
) -> list[str]:
    lines, inputs = [], [source]
    if is_cohort(source):
        lost = "a cohort's samples, conditions and comparisons"
        advice = "Run `o18jax cohort` with the new flags to keep them."
        if source.resolve() == (path / "results.h5").resolve():
            raise InputError(f"{source}: it holds {lost}, which fitting it in place would lose. {advice}")
        lines.append(f"Warning: {source} holds {lost}, which fit leaves out. {advice}")
    elif stored_kind(source) == "results":
        inputs = []  # it may be fitted again in place, since the new file holds all its clusters
    with claim_results(path, output_files(outputs), inputs, force) as folder, Painter() as painter:
        check_no_cohort_is_lost(folder)
        if "report" in outputs:
            painter.start()
        with closing(parts_of_file(source, settings)) as parts:
            write_results(parts, folder, outputs, painter=painter)
        return lines + summarise(folder, outputs)


def check_named_device(device: str) -> None:
    """Before the long work. `auto` cannot fail, and its check would make the reading wait for JAX."""
    if device != "auto":
        from o18jax.models.table import check_device

        check_device(device)


def summarise(folder: OutputFolder, outputs: Collection[str]) -> list[str]:
    with open_store(folder.path / "results.h5", "results") as store:
        settings, proteins = store.settings(), status_counts(store, "proteins")
        lines = _shortened(store.provenance["notes"]) + _shortened(describe_extraction(store.provenance))
        label = "" if settings.label == FitSettings.label else f"label {settings.label}, "
        purity = settings.purity or "not given"
        lines.append(f"Model: {settings.model}, {label}isotopes {settings.isotopes}, purity {purity}")
        lines += _shortened(describe_calibration(store.calibration))
        lines.append(f"Ions: {describe_statuses(status_counts(store, 'ions'))}")
    if proteins:
        lines.append(f"Proteins: {describe_statuses(proteins)}")
    return [*lines, *describe_leftovers(folder), closing_line(folder.path, outputs)]


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"... and {more} more such lines in the report"] if more > 1 else lines
