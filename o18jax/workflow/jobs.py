"""The jobs of one or a few runs. Each gives the lines of its closing summary."""

from collections.abc import Collection
from contextlib import ExitStack, closing
from functools import partial
from importlib import import_module
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.settings import ExtractSettings, FitSettings
from o18jax.formats.files import check_folder
from o18jax.formats.hdf5 import open_store
from o18jax.report.overview import describe_calibration, describe_extraction, describe_statuses
from o18jax.workflow.extracting import extract_each
from o18jax.workflow.fitting import kernels_preloaded, part_of, parts_of_file, stored_label
from o18jax.workflow.folder import USUAL_OUTPUTS, chosen_outputs, closing_line, write_results
from o18jax.workflow.reporting import Painter, status_counts
from o18jax.workflow.results import write_clusters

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
    ids: Path | None,
    folder: Path,
    extraction: ExtractSettings,
    fitting: FitSettings,
    outputs: Collection[str] = USUAL_OUTPUTS,
) -> list[str]:
    check_folder(folder)
    check_named_device(fitting.device)
    extraction = extraction.for_fitting(fitting)

    def start_painter(_: object) -> None:
        if "report" in outputs:
            painter.start()  # not earlier: while the first run is read, no core is free

    def get_ready() -> None:
        """Later, these would load while all else waits."""
        stack.enter_context(kernels_preloaded(fitting, extraction, ids is None))
        needed = {
            "scipy.sparse.csgraph": ids is None,
            "o18jax.models.table": True,
            "o18jax.workflow.summarising": True,
            "pyarrow.compute": "tsv" in outputs,
            "o18jax.report.page": "report" in outputs,
        }
        for module in filter(needed.get, needed):
            import_module(module)

    with Painter() as painter, ExitStack() as stack:
        each = extract_each(runs, ids, extraction, seeing=start_painter, meanwhile=get_ready)
        write_results(map(partial(part_of, settings=fitting), each), folder, outputs, painter=painter)
    return summarise(folder, outputs)


def extract_job(runs: list[Path], ids: Path | None, path: Path, settings: ExtractSettings) -> list[str]:
    check_named_device(settings.device)
    if any(path.resolve() == given.resolve() for given in (*runs, *([ids] if ids else []))):
        raise InputError(f"{path}: this is one of the inputs, and would be overwritten. Name another file.")
    write_clusters(extract_each(runs, ids, settings), path)
    with open_store(path, "clusters") as store:
        lines = _shortened(store.provenance["notes"]) + _shortened(describe_extraction(store.provenance))
        return [
            *lines,
            f"Wrote {store.rows('clusters/ions'):,} clusters to {path}. Next: o18jax fit {path} -o results",
        ]


def fit_job(path: Path, folder: Path, settings: FitSettings, outputs: Collection[str]) -> list[str]:
    check_folder(folder)
    with Painter() as painter:
        if "report" in outputs:
            painter.start()
        with closing(parts_of_file(path, settings)) as parts:
            write_results(parts, folder, outputs, painter=painter)
    return summarise(folder, outputs)


def check_named_device(device: str) -> None:
    """Before the long work. `auto` cannot fail, and its check would make the reading wait for JAX."""
    if device != "auto":
        from o18jax.models.table import check_device

        check_device(device)


def summarise(folder: Path, outputs: Collection[str]) -> list[str]:
    with open_store(folder / "results.h5", "results") as store:
        settings, proteins = store.settings(), status_counts(store, "proteins")
        lines = _shortened(store.provenance["notes"]) + _shortened(describe_extraction(store.provenance))
        label = "" if settings.label == FitSettings.label else f"label {settings.label}, "
        purity = settings.purity or "not given"
        lines.append(f"Model: {settings.model}, {label}isotopes {settings.isotopes}, purity {purity}")
        lines += _shortened(describe_calibration(store.calibration))
        lines.append(f"Ions: {describe_statuses(status_counts(store, 'ions'))}")
    if proteins:
        lines.append(f"Proteins: {describe_statuses(proteins)}")
    return [*lines, closing_line(folder, outputs)]


def _shortened(lines: list[str]) -> list[str]:
    more = len(lines) - _MOST_LINES
    return [*lines[:_MOST_LINES], f"... and {more} more such lines in the report"] if more > 1 else lines
