"""The output folder. Results go into results.h5 block by block, and all else is made from that."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.estimates import Estimates
from o18jax.data.tables import Table
from o18jax.engine.progress import announce
from o18jax.formats.files import Staging, staged
from o18jax.formats.hdf5 import Store, create_store
from o18jax.formats.mztab.write import write_mztab
from o18jax.formats.tsv import append_table
from o18jax.workflow.aside import Aside
from o18jax.workflow.reporting import write_report

SUMMARIES = ("peptides", "proteins", "runs", "comparisons")
PLOTTED = ("alignments", "completeness")  # tables of a cohort that have no text file
BLOCK = 50_000  # clusters in memory at once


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
def writing(path: Path, painter: Aside | None = None, mztab: bool = False) -> Iterator[Folder]:
    """The caller fills the store. The tables and the report follow from it."""
    with staged(path) as stage, create_store(stage("results.h5"), "results") as store:
        yield Folder(stage, store)
        announce("Writing the tables")
        for name in ("ions", *SUMMARIES):
            for start in range(0, max(store.rows(name), 1) if name in store.file else 0, BLOCK):
                append_table(stage(f"{name}.tsv"), store.table(name, slice(start, start + BLOCK)))
        if mztab:
            write_mztab(store, stage("results.mzTab"))
        write_report(store, stage("report.html"), painter)
    # What an earlier job left would be taken for this one's.
    for name in {
        "runs.tsv",
        "comparisons.tsv",
        "msstats.csv",
        "results.mzTab",
        "evaluation.tsv",
        "roc.tsv",
    } - stage.files.keys():
        (path / name).unlink(missing_ok=True)


def write_results(
    parts: Iterable[Estimates],
    path: Path,
    summaries: dict[str, Table] | None = None,
    painter: Aside | None = None,
    mztab: bool = False,
) -> None:
    from o18jax.workflow.summarising import summarise_store

    with writing(path, painter, mztab) as folder:
        for part in parts:
            folder.store.append_estimates(part)
            del part
        for name, table in (
            summaries.items() if summaries else summarise_store(folder.store, list(blocks_of(folder.store)))
        ):
            folder.store.append(name, table)
