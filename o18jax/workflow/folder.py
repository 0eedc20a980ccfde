"""The output folder. Results go into results.h5 block by block, and all else can be made from that."""

from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import IonEstimates
from o18jax.data.settings import check_choice
from o18jax.data.tables import Table
from o18jax.executor import Background
from o18jax.formats.hdf5 import Store, create_store
from o18jax.formats.mztab.write import write_mztab
from o18jax.formats.output.folder import OutputFolder, Staging
from o18jax.formats.parquet import parquet_appender
from o18jax.formats.tsv import append_table
from o18jax.progress import announce
from o18jax.workflow.claims import COHORT_TABLES, RESULT_FILES, RESULTS, RUN_TABLES, TABLE_KINDS
from o18jax.workflow.reporting import Painter, write_report

SUMMARIES = ("peptides", "proteins", "runs", "comparisons")
PLOTTED = ("alignments", "completeness")  # tables of a cohort that have no text file
BLOCK = 50_000  # clusters in memory at once
OUTPUTS = ("h5", "tsv", "parquet", "mztab", "report")
USUAL_OUTPUTS = ("h5", "tsv", "report")


def chosen_outputs(write: str | Collection[str] | None, mztab: bool = False) -> tuple[str, ...]:
    """From a list, or from names with commas between."""
    names = USUAL_OUTPUTS if write is None else write.split(",") if isinstance(write, str) else write
    chosen = [str(name).strip().lower() for name in names]
    for name in chosen:
        check_choice("write", name, OUTPUTS)
    return (*chosen, *["mztab"] * mztab)


def closing_line(folder: Path, outputs: Collection[str]) -> str:
    if "report" in outputs:
        return f"Results are in {folder}. Open {folder / 'report.html'} to judge them."
    return f"Results are in {folder}. `o18jax report {folder}` draws their report."


class Part(NamedTuple):
    clusters: Clusters
    fit: Callable[[], IonEstimates]

    @classmethod
    def fitted(cls, estimates: IonEstimates) -> Self:
        return cls(estimates.clusters, lambda: estimates)


@dataclass(frozen=True)
class Folder:
    stage: Staging
    store: Store


def results_file(path: Path) -> Path:
    if path.is_dir() and not (path / "results.h5").exists():
        raise InputError(
            f"{path}: this folder has no results.h5. Name the output folder of quantify, fit or cohort."
        )
    return path / "results.h5" if path.is_dir() else path


def tables_of(store: Store) -> list[str]:
    """The names of the stored tables that can be written as files of their own."""
    return [name for name in (*RUN_TABLES, *COHORT_TABLES) if name in store.file]


def blocks_of(store: Store) -> Iterator[slice]:
    """Blocks end between runs where they can."""
    start, count = 0, store.rows("clusters/ions")
    while True:
        run = store.table("clusters/ions", slice(start, start + BLOCK + 1), ("run",))["run"]
        changes = np.flatnonzero(run[1:] != run[:-1]) + 1
        stop = start + (len(run) if len(run) <= BLOCK else int(changes[-1]) if len(changes) else BLOCK)
        yield slice(start, stop)
        if (start := stop) >= count:
            return


@contextmanager
def writing(
    folder: OutputFolder,
    outputs: Collection[str],
    painter: Painter | None = None,
    still_valid: Collection[str] = (),
) -> Iterator[Folder]:
    """Gives a store for the caller to fill, and then makes the other outputs from it.

    The outputs of an earlier job would be taken for this one's, so they go, except for those `still_valid`.
    """
    outdated = set(RESULT_FILES) - set(still_valid)
    with folder.staged(RESULTS, outdated) as stage, create_store(stage("results.h5"), "results") as store:
        yield Folder(stage, store)
        write_outputs(store, stage, outputs, painter)


def write_outputs(
    store: Store, stage: Staging, outputs: Collection[str], painter: Painter | None = None
) -> None:
    """Those not yet staged. Arrow writes the tables in another thread, while Python makes the report."""

    def copy_tables() -> None:
        for name in missing:
            with table_files(name, stage, outputs) as append:
                for start in range(0, max(store.rows(name), 1), BLOCK):
                    append(store.table(name, slice(start, start + BLOCK)))

    written = {file.partition(".")[0] for file in stage.files}
    missing = [name for name in tables_of(store) if name not in written]
    with Background() as later:
        if set(TABLE_KINDS) & set(outputs):
            announce("Writing the tables")
            later.start(copy_tables)
        if "mztab" in outputs:
            write_mztab(store, stage("results.mzTab"))
        if "report" in outputs:
            write_report(store, stage("report.html"), painter)


@contextmanager
def table_files(name: str, stage: Staging, outputs: Collection[str]) -> Iterator[Callable[[Table], None]]:
    """Gives a function that appends a part of the table to each of its files."""

    def append(part: Table) -> None:
        columns.add(tuple(part))
        if len(columns) > 1:
            raise ValueError(f"the parts of {name} differ in their columns")
        for write in writers:
            write(part)

    columns, writers = set[tuple[str, ...]](), list[Callable[[Table], None]]()
    with ExitStack() as stack:
        if "tsv" in outputs:
            writers.append(partial(append_table, stage(f"{name}.tsv")))
        if "parquet" in outputs:
            writers.append(stack.enter_context(parquet_appender(stage(f"{name}.parquet"))))
        yield append


def write_results(
    parts: Iterable[Part],
    output: OutputFolder,
    outputs: Collection[str],
    summaries: dict[str, Table] | None = None,
    painter: Painter | None = None,
    still_valid: Collection[str] = (),
) -> None:
    """While a part is fitted, its clusters go into the store, and the ions before them into their table."""
    with writing(output, outputs, painter, still_valid) as folder:
        store, ions, only = folder.store, table_files("ions", folder.stage, outputs), None
        with ions as append_ions, Background() as into_table, Background() as into_store:
            for number, (clusters, fit) in enumerate(parts):
                into_store.start(store.append_clusters, clusters)
                into_store.start(store.append_fit, estimates := fit())
                into_table.start(append_ions, estimates.ions)
                only = None if number else estimates
                del clusters, fit, estimates
            # Not at the top, where loading SciPy would hold up the reading.
            from o18jax.workflow.summarising import summarise_estimates, summarise_store

            if only is not None:  # it is all in memory, so nothing need wait for the store
                if painter and "report" in outputs:
                    painter.begin(only, {})
                summaries = summaries or summarise_estimates(only)
        with Background() as into_store:
            for named in summaries.items() if summaries else summarise_store(store, list(blocks_of(store))):
                into_store.start(store.append, *named)
