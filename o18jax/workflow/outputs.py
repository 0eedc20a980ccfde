"""The outputs of an analysis: results.h5, and the tables, mzTab and report that are made from it."""

from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.settings import check_choice
from o18jax.data.tables import Table
from o18jax.executor import Background
from o18jax.formats.hdf5 import Store, create_store, open_store
from o18jax.formats.mztab.write import write_mztab
from o18jax.formats.output.folder import OutputFolder, Staging
from o18jax.formats.parquet import parquet_appender
from o18jax.formats.sheets.write_sdrf import write_sdrf
from o18jax.formats.tsv import append_table
from o18jax.progress import announce
from o18jax.summary.matrix import MATRIX_INPUTS, ratio_matrix
from o18jax.workflow.blocks import table_blocks
from o18jax.workflow.claims import (
    MATRIX,
    RESULT_FILES,
    RESULTS,
    SDRF,
    TABLE_KINDS,
    TABLES,
    claim_additions,
    output_files,
)
from o18jax.workflow.reporting import PlotProcess, write_report

OUTPUTS = ("h5", *TABLE_KINDS, "mztab", "sdrf", "report")
USUAL_OUTPUTS = ("h5", "tsv", "report")
# All that results.h5 may hold beside the ions. The last three have no text file.
SUMMARIES = (
    *(name for name in TABLES if name not in ("ions", MATRIX)),
    "alignments",
    "completeness",
    "exclusions",
)


def chosen_outputs(write: str | Collection[str] | None, mztab: bool = False) -> tuple[str, ...]:
    """The outputs that `--write` and `--mztab` ask for. `write` is a list, or names with commas between."""
    names = USUAL_OUTPUTS if write is None else write.split(",") if isinstance(write, str) else write
    chosen = [str(name).strip().lower() for name in names]
    for name in chosen:
        check_choice("write", name, OUTPUTS)
    return (*chosen, *["mztab"] * mztab)


def results_file(path: Path) -> Path:
    """The results.h5 of a folder, or the path itself if it names a file."""
    if path.is_dir() and not (path / "results.h5").exists():
        raise InputError(
            f"{path}: this folder has no results.h5. Name the output folder of quantify, fit or cohort."
        )
    return path / "results.h5" if path.is_dir() else path


def tables_of(store: Store) -> list[str]:
    """The names of the tables that can be written from these results as files of their own."""
    has_matrix = "swapped" in store.columns("runs") and not store.settings().labelling.readout.is_share
    return [name for name in TABLES if name in store.file] + [MATRIX] * has_matrix


@contextmanager
def new_results(
    folder: OutputFolder, outputs: Collection[str], still_valid: Collection[str] = ()
) -> Iterator[tuple[Staging, Store]]:
    """Gives an empty results.h5 and a place for further files.

    At the end, it makes the outputs from that file.

    All these then replace the earlier job's files. Its other outputs would be taken for this job's, so they
    are removed, except for those `still_valid`.
    """
    with (
        folder.staged(RESULTS, set(RESULT_FILES) - set(still_valid)) as stage,
        create_store(stage("results.h5"), "results") as store,
        PlotProcess() as plots,
    ):
        if "report" in outputs:
            plots.load_libraries()
        yield stage, store
        write_outputs(store, stage, outputs, plots)


def write_outputs(store: Store, stage: Staging, outputs: Collection[str], plots: PlotProcess) -> None:
    """Makes the chosen outputs from stored results."""
    announce("Writing the outputs")
    with Background() as background:
        if set(TABLE_KINDS) & set(outputs):
            background.start(_write_tables, store, stage, outputs)
        if "mztab" in outputs:
            write_mztab(store, stage("results.mzTab"))
        if "sdrf" in outputs:
            label = store.settings().labelling
            write_sdrf(store.table("runs"), store.provenance.get("inputs", []), label, stage(SDRF))
        if "report" in outputs:
            write_report(store, stage("report.html"), plots)


def add_outputs(folder: Path, write: str | None, force: bool) -> list[Path]:
    """Makes further outputs from a folder's results.h5, and returns their paths."""
    source, outputs = results_file(folder), chosen_outputs(write or "report")
    with open_store(source, "results") as store:
        names = output_files(outputs, tables_of(store))
    with (
        claim_additions(source, names, [source], force) as output,
        open_store(source, "results") as store,  # again, now that no other job can replace it
        output.staged(RESULTS) as stage,
        PlotProcess() as plots,
    ):
        write_outputs(store, stage, outputs, plots)
    return [source.parent / name for name in stage.files]


def _write_tables(store: Store, stage: Staging, outputs: Collection[str]) -> None:
    for name in tables_of(store):
        with ExitStack() as stack:
            if "parquet" in outputs:
                append_parquet = stack.enter_context(parquet_appender(stage(f"{name}.parquet")))
            for block in [matrix_of(store)] if name == MATRIX else table_blocks(store, name):
                if "tsv" in outputs:
                    append_table(stage(f"{name}.tsv"), block)
                if "parquet" in outputs:
                    append_parquet(block)


def matrix_of(store: Store) -> Table:
    return ratio_matrix(table_blocks(store, "proteins", MATRIX_INPUTS), store.table("runs"))
