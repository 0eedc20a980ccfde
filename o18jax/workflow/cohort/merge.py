"""Merges the runs' files into the cohort's tables, one sample at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from o18jax.data.estimates import Estimates
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows, text_column
from o18jax.engine.progress import announce, track, watching
from o18jax.formats.files import staged
from o18jax.formats.hdf5 import open_store
from o18jax.formats.msstats import common_reference, msstats_table
from o18jax.formats.tsv import append_table
from o18jax.summary.comparisons import compare, observations
from o18jax.summary.design import Design
from o18jax.summary.groups import NEEDED_COLUMNS, ProteinGroups, infer_groups
from o18jax.summary.members import Members
from o18jax.summary.oxidation import compare_oxidation, log2_odds
from o18jax.summary.peptides import fit_peptides
from o18jax.summary.proteins import FEWEST_TO_NORMALISE, fit_proteins, median_shift, normalised
from o18jax.workflow.cohort.task import Task
from o18jax.workflow.folder import Folder, writing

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
_MOST_NAMED = 8
_LAST_COLUMNS = ("outliers", "contaminant")  # so that those of format 1 keep their places


class Merging(NamedTuple):
    comparisons: Sequence[tuple[str, str]]
    normalise: bool
    keep_contaminants: bool
    mztab: bool


def merge(tasks: Sequence[Task], failures: Mapping[str, str], choices: Merging, path: Path) -> list[str]:
    """Gives what the reader of the results should know."""
    samples = defaultdict[str, list[Task]](list)
    for task in tasks:
        if task.entry.name not in failures:
            samples[task.entry.sample].append(task)
    if not samples:
        with staged(path) as stage:
            append_table(stage("runs.tsv"), _runs_table(tasks, failures, {}))
        return []
    with writing(path, mztab=choices.mztab) as folder:
        announce("Merging the samples")
        cohort = _Cohort(tasks, choices, folder, infer_groups(_identified(samples)))
        for own in track(samples.values(), len(samples)):
            with watching(lambda *_: None):  # the samples are the steps here
                cohort.add_sample(own)
        folder.store.append("runs", _runs_table(tasks, failures, cohort.quality))
        if choices.comparisons:
            folder.store.append("comparisons", cohort.comparisons())
        notes = folder.store.provenance["cohort_notes"] = cohort.notes()
    return notes


@dataclass
class _Cohort:
    """Of each sample, only what the comparisons need stays in memory."""

    tasks: Sequence[Task]
    choices: Merging
    folder: Folder
    groups: ProteinGroups
    observed: list[Table] = field(default_factory=list)
    quality: dict[str, dict[str, float]] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)  # the contaminants
    not_normalised: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.samples = {task.entry.sample: task.entry.channels for task in self.tasks}
        self.reference = common_reference([task.entry for task in self.tasks])
        self.oxidation = self.tasks[0].fitting.labelling.oxidation

    def add_sample(self, tasks: Sequence[Task]) -> None:
        runs, entry = [_read(task) for task in tasks], tasks[0].entry
        estimates, sample = Estimates.concatenate(runs), entry.sample
        ions = Members(estimates.ions | self.groups.columns(estimates.ions), estimates.likelihood)
        peptides = fit_peptides(ions, np.full(len(estimates), sample, object))
        proteins = fit_proteins(peptides)
        shift = self._shift(proteins, sample)
        proteins = normalised(proteins, shift) | {
            f"{channel}_condition": np.full(row_count(proteins), getattr(entry.channels, channel), object)
            for channel in ("light", "heavy")
        }
        proteins |= {name: proteins.pop(name) for name in _LAST_COLUMNS}
        self.folder.store.append_estimates(estimates)
        self.folder.store.append("peptides", peptides.table)
        self.folder.store.append("proteins", proteins)
        tested, name = (peptides.table, "sequence") if self.oxidation else (proteins, "protein")
        self.left_out.update(tested[name][~self._wanted(tested)])
        if self.choices.comparisons:
            self.observed.append(log2_odds(peptides) if self.oxidation else observations(proteins))
        if not self.oxidation:
            exported = msstats_table(take_rows(ions.table, self._wanted(ions.table)), entry, self.reference)
            append_table(self.folder.stage("msstats.csv"), exported, ",")
        for task, run in zip(tasks, runs, strict=True):
            self.quality[task.entry.name] = _quality(run) | {"normalisation": 2**shift}

    def comparisons(self) -> Table:
        observed, self.observed = concatenate_tables(self.observed), []
        if self.oxidation:
            conditions = {sample: channels.light for sample, channels in self.samples.items()}
            tests = [
                compare_oxidation(observed, conditions, *pair, self.left_out)
                for pair in self.choices.comparisons
            ]
        else:
            tests = [
                compare(observed, self.samples, *pair, self.left_out) for pair in self.choices.comparisons
            ]
        return concatenate_tables(tests)

    def notes(self) -> list[str]:
        notes, unscaled = [], self.not_normalised
        if unscaled:
            named = ", ".join(unscaled[:_MOST_NAMED]) + ", ..." * (len(unscaled) > _MOST_NAMED)
            notes.append(
                f"Warning: too few proteins to normalise (under {FEWEST_TO_NORMALISE} are ok), "
                f"so the ratios stand as measured in {named}."
            )
        if self.left_out:
            notes.append(
                f"Contaminants: {len(self.left_out):,}, which are neither normalised by nor tested. "
                "--keep-contaminants includes them."
            )
        if self.oxidation or not self.choices.comparisons:
            return notes
        designs = {"/".join(pair): Design.of(self.samples, *pair) for pair in self.choices.comparisons}
        if self.tasks[0].entry.channels.light_source:
            pairs = len(set(next(iter(designs.values())).pair))
            notes.append(f"Replicates: {len(self.samples)} samples hold {pairs} distinct pairs of specimens.")
        else:
            notes.append(
                "Replicates: each sample is taken to be independent. If samples share specimens, as a label "
                "swap often does, name those in the columns light_source and heavy_source."
            )
        return notes + [f"{name}: {design.describe_label_effect()}." for name, design in designs.items()]

    def _wanted(self, table: Table) -> Column:
        return np.asarray(~table["contaminant"] | self.choices.keep_contaminants)

    def _shift(self, proteins: Table, sample: str) -> float:
        if not self.choices.normalise or not row_count(proteins):
            return 0.0
        shift = median_shift(take_rows(proteins, self._wanted(proteins)))
        if shift is None:
            self.not_normalised.append(sample)
        return shift or 0.0


def _identified(samples: Mapping[str, Sequence[Task]]) -> Iterator[Table]:
    for task in (task for own in samples.values() for task in own):
        with open_store(task.path, "results") as store:
            yield store.described_ions(columns=NEEDED_COLUMNS)


def _read(task: Task) -> Estimates:
    with open_store(task.path, "results") as store:
        return store.estimates()


def _quality(estimates: Estimates) -> dict[str, float]:
    ok = take_rows(estimates.ions, estimates["status"] == Status.OK)
    [learnt] = estimates.clusters.provenance["runs"].values()
    figures = {"ions": len(estimates), "ok": row_count(ok)}
    if row_count(ok):
        ratio = np.nan_to_num(ok["ratio"], nan=np.inf)  # an oxidised share of zero has none
        figures |= {"median_ratio": np.median(ratio), "incorporation": np.median(ok["incorporation"])}
    return dict(learnt) | figures


def _runs_table(
    tasks: Sequence[Task], failures: Mapping[str, str], quality: Mapping[str, Mapping[str, float]]
) -> Table:
    entries = [task.entry for task in tasks]
    names = [entry.name for entry in entries]

    def of_channels(*columns: str) -> Table:
        return {name: text_column(getattr(entry.channels, name) for entry in entries) for name in columns}

    table = {
        "run": text_column(names),
        "status": text_column("failed" if name in failures else "ok" for name in names),
        "message": text_column(failures.get(name, "") for name in names),
        "sample": text_column(entry.sample for entry in entries),
    }
    figures = {
        figure: np.array([quality.get(name, {}).get(figure, np.nan) for name in names], float)
        for figure in _QUALITY
    }
    return table | of_channels("light", "heavy") | figures | of_channels("light_source", "heavy_source")
