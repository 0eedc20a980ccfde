"""Merges the runs' files into the cohort's tables, one sample at a time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from o18jax.data.estimates import Estimates
from o18jax.data.sheet import Entry
from o18jax.data.tables import Table, concatenate_tables, row_count, text_column
from o18jax.engine.progress import announce, track, watching
from o18jax.formats.files import staged
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.msstats import common_reference, msstats_table
from o18jax.formats.tsv import append_table
from o18jax.summary.comparisons import compare
from o18jax.summary.metrics import trusted
from o18jax.summary.oxidation import compare_oxidation, log2_odds
from o18jax.summary.peptides import fit_peptides
from o18jax.summary.proteins import fit_proteins, median_shift, normalised
from o18jax.workflow.cohort.task import Task
from o18jax.workflow.folder import writing

_QUALITY = (
    "ions",
    "ok",
    "median_ratio",
    "incorporation",
    "mass_offset",
    "tolerance",
    "peak_width",
    "normalisation",
)


def merge(
    tasks: Sequence[Task],
    failures: Mapping[str, str],
    comparisons: Sequence[tuple[str, str]],
    normalise: bool,
    path: Path,
) -> None:
    samples, quality = defaultdict[str, list[Task]](list), dict[str, dict[str, float]]()
    for task in tasks:
        if task.entry.name not in failures:
            samples[task.entry.sample].append(task)
    if not samples:
        with staged(path) as stage:
            append_table(stage("runs.tsv"), _runs_table(tasks, failures, quality))
        return
    reference, odds = common_reference([task.entry for task in tasks]), []
    oxidation = tasks[0].fitting.labelling.oxidation
    with writing(path) as folder:
        announce("Merging the samples")
        for sample, own in track(samples.items(), len(samples)):
            runs, entry = [_read(task) for task in own], own[0].entry
            estimates = Estimates.concatenate(runs)
            with watching(lambda *_: None):  # the samples are the steps here
                peptides = fit_peptides(estimates, text_column([sample] * len(estimates)))
            proteins = fit_proteins(peptides)
            shift = median_shift(proteins) if normalise else 0.0
            conditions = {
                f"{channel}_condition": text_column([getattr(entry, channel)] * row_count(proteins))
                for channel in ("light", "heavy")
            }
            folder.store.append_estimates(estimates)
            folder.store.append("peptides", peptides)
            folder.store.append("proteins", normalised(proteins, shift) | conditions)
            if oxidation:
                odds.append(log2_odds(peptides))
            else:
                append_table(
                    folder.stage("msstats.csv"), msstats_table(estimates.ions, entry, reference), ","
                )
            quality |= {
                task.entry.name: _quality(run) | {"normalisation": 2**shift}
                for task, run in zip(own, runs, strict=True)
            }
        folder.store.append("runs", _runs_table(tasks, failures, quality))
        if comparisons:
            entries = [task.entry for task in tasks]
            tests = (
                _of_peptides(odds, entries, comparisons)
                if oxidation
                else _of_proteins(folder.store, entries, comparisons)
            )
            folder.store.append("comparisons", concatenate_tables(tests))


def _of_proteins(store: Store, entries: list[Entry], comparisons: Sequence[tuple[str, str]]) -> list[Table]:
    design = {entry.sample: (entry.light, entry.heavy) for entry in entries}
    proteins = store.table("proteins", columns=("sample", "protein", "log2_ratio", "log2_ratio_se"))
    return [compare(proteins, design, *pair) for pair in comparisons]


def _of_peptides(
    odds: list[Table], entries: list[Entry], comparisons: Sequence[tuple[str, str]]
) -> list[Table]:
    conditions, joined = {entry.sample: entry.light for entry in entries}, concatenate_tables(odds)
    return [compare_oxidation(joined, conditions, *pair) for pair in comparisons]


def _read(task: Task) -> Estimates:
    with open_store(task.path, "results") as store:
        return store.estimates()


def _quality(estimates: Estimates) -> dict[str, float]:
    ok, [learnt] = trusted(estimates.ions), estimates.clusters.provenance["runs"].values()
    figures = {"ions": len(estimates), "ok": row_count(ok)}
    if row_count(ok):
        ratio = np.nan_to_num(ok["ratio"], nan=np.inf)  # an oxidised share of zero has none
        figures |= {"median_ratio": np.median(ratio), "incorporation": np.median(ok["incorporation"])}
    return dict(learnt) | figures


def _runs_table(
    tasks: Sequence[Task], failures: Mapping[str, str], quality: Mapping[str, Mapping[str, float]]
) -> Table:
    names = [task.entry.name for task in tasks]
    table = {
        "run": text_column(names),
        "status": text_column("failed" if name in failures else "ok" for name in names),
    }
    table["message"] = text_column(failures.get(name, "") for name in names)
    table |= {
        column: text_column(getattr(task.entry, column) for task in tasks)
        for column in ("sample", "light", "heavy")
    }
    return table | {
        figure: np.array([quality.get(name, {}).get(figure, np.nan) for name in names], float)
        for figure in _QUALITY
    }
