"""Merges the runs' files into the cohort's tables, one sample at a time."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from o18jax.data.errors import listed
from o18jax.data.estimates import IonEstimates
from o18jax.data.notes import Note
from o18jax.data.sheet import Entry
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows, text_column
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.msstats import common_reference, msstats_table
from o18jax.formats.output.folder import OutputFolder, Staging
from o18jax.formats.tsv import append_table
from o18jax.progress import announce, track, unwatched
from o18jax.summary.comparisons import compare, observations
from o18jax.summary.completeness import Completeness
from o18jax.summary.design import Design
from o18jax.summary.groups import NEEDED_COLUMNS, ProteinGroups, infer_groups
from o18jax.summary.oxidation import compare_oxidation, log2_odds
from o18jax.summary.proteins import FEWEST_TO_NORMALISE, median_shift, normalised
from o18jax.workflow.claims import RESULTS
from o18jax.workflow.cohort.plan import CohortPlan
from o18jax.workflow.outputs import new_results, write_outputs
from o18jax.workflow.reporting import PlotProcess
from o18jax.workflow.summarising import summarise_sample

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
_LAST_COLUMNS = ("outliers", "contaminant")  # so that those of format 1 keep their places


def merge(
    plan: CohortPlan,
    results: Mapping[str, Path],
    failures: Mapping[str, str],
    alignments: Table,
    folder: OutputFolder,
    warnings: Sequence[Note],
) -> list[Note]:
    """Writes the cohort's results, and returns what their reader should know, which is kept with them.

    `results` and `failures` are by run. `alignments` is empty without matching. `warnings` are those that
    the earlier steps gave.
    """
    samples = defaultdict[str, list[Entry]](list)
    for entry in plan.entries:
        if entry.name in results:
            samples[entry.sample].append(entry)
    with new_results(folder) as (stage, store), PlotProcess() as plots:
        announce("Merging the samples")
        cohort = _Cohort(plan, stage, store, infer_groups(map(_identified, results.values())))
        for own in track(samples.values(), len(samples)):
            with unwatched():  # the samples are the steps here
                cohort.add_sample(own, [_read(results[entry.name], bool(alignments)) for entry in own])
        runs = _runs_table(plan.entries, failures, cohort.quality)
        store.append("runs", _with_matching(runs, alignments, cohort.quality) if alignments else runs)
        store.append("completeness", cohort.completeness.table(len(samples)))
        if alignments:
            store.append("alignments", _curves(alignments))
        if plan.comparisons:
            store.append("comparisons", cohort.comparisons())
        notes = [*warnings, *cohort.on_matching(alignments), *cohort.notes()]
        store.provenance["cohort_notes"] = list(map(str, notes))
        write_outputs(store, stage, plan.outputs, plots)
    return notes


def record_failures(plan: CohortPlan, failures: Mapping[str, str], folder: OutputFolder) -> Note:
    """Writes runs.tsv for a cohort whose runs all failed, unless that would sit among earlier results."""
    if (plan.output / "results.h5").exists():
        return Note(f"No run succeeded, so {plan.output} still holds the earlier results.")
    with folder.staged(RESULTS) as stage:
        append_table(stage("runs.tsv"), _runs_table(plan.entries, failures, {}))
    return Note(f"The causes are in {plan.output / 'runs.tsv'}. Mend them, and run the command again.")


@dataclass
class _Cohort:
    """A merge under way. Of each sample that was added, only what the comparisons need stays in memory."""

    plan: CohortPlan
    stage: Staging
    store: Store
    groups: ProteinGroups
    observed: list[Table] = field(default_factory=list)
    quality: dict[str, dict[str, float]] = field(default_factory=dict)
    left_out: set[str] = field(default_factory=set)  # the contaminants
    not_normalised: list[str] = field(default_factory=list)
    completeness: Completeness = field(default_factory=Completeness)

    def __post_init__(self) -> None:
        self.samples = {entry.sample: entry.channels for entry in self.plan.entries}
        self.reference, self.oxidation = common_reference(self.plan.entries), self.plan.oxidation

    def add_sample(self, entries: Sequence[Entry], runs: Sequence[IonEstimates]) -> None:
        estimates, entry, sample = IonEstimates.concatenate(runs), entries[0], entries[0].sample
        self.completeness.add(estimates.ions)
        ions = estimates.ions | self.groups.columns(estimates.ions)
        peptides, proteins = summarise_sample(estimates, self.groups, sample)
        shift = self._shift(proteins, sample)
        proteins = normalised(proteins, shift) | {
            f"{channel}_condition": np.full(row_count(proteins), getattr(entry.channels, channel), object)
            for channel in ("light", "heavy")
        }
        proteins |= {name: proteins.pop(name) for name in _LAST_COLUMNS}
        self.store.append_estimates(estimates)
        self.store.append("peptides", peptides.table)
        self.store.append("proteins", proteins)
        tested, name = (peptides.table, "sequence") if self.oxidation else (proteins, "protein")
        self.left_out.update(tested[name][~self._wanted(tested)])
        if self.plan.comparisons:
            self.observed.append(log2_odds(peptides) if self.oxidation else observations(proteins))
        if not self.oxidation:
            exported = msstats_table(take_rows(ions, self._wanted(ions)), entry, self.reference)
            append_table(self.stage("msstats.csv"), exported, ",")
        for own, run in zip(entries, runs, strict=True):
            self.quality[own.name] = _quality(run) | {"normalisation": 2**shift}

    def comparisons(self) -> Table:
        observed, self.observed = concatenate_tables(self.observed), []
        if self.oxidation:
            conditions = {sample: channels.light for sample, channels in self.samples.items()}
            tests = [
                compare_oxidation(observed, conditions, *pair, self.left_out)
                for pair in self.plan.comparisons
            ]
        else:
            tests = [compare(observed, self.samples, *pair, self.left_out) for pair in self.plan.comparisons]
        return concatenate_tables(tests)

    def on_matching(self, alignments: Table) -> list[Note]:
        if not alignments:
            return []
        entries = self.plan.entries
        gained, tried = (
            sum(run.get(name, 0) for run in self.quality.values()) for name in ("transferred", "candidates")
        )
        notes = [
            Note(f"Transfers at q <= 0.01: {gained:,} of the {tried:,} ions that only other runs identified.")
        ]
        if alone := int((alignments["problem"] != "").sum()):
            notes.append(
                Note.warning(f"{alone} runs could not be aligned, and got no transfers. runs.tsv says why.")
            )
        if len(self.samples) < len(entries) and not any(entry.fraction for entry in entries):
            notes.append(
                Note(
                    "Some samples have several runs. If they are fractions, number them in a column fraction."
                )
            )
        return notes

    def notes(self) -> list[Note]:
        """Notes on the normalisation, the contaminants and the replicates."""
        notes = []
        if self.not_normalised:
            cause = f"too few proteins to normalise (under {FEWEST_TO_NORMALISE} are ok)"
            notes.append(
                Note.warning(f"{cause}, so the ratios stand as measured in {listed(self.not_normalised)}.")
            )
        if self.left_out:
            count = f"Contaminants: {len(self.left_out):,}, which are neither normalised by nor tested."
            notes.append(Note(f"{count} --keep-contaminants includes them."))
        if self.oxidation or not self.plan.comparisons:
            return notes
        designs = {"/".join(pair): Design.of(self.samples, *pair) for pair in self.plan.comparisons}
        if self.plan.entries[0].channels.light_source:
            pairs = len(set(next(iter(designs.values())).pair))
            replicates = f"{len(self.samples)} samples hold {pairs} distinct pairs of specimens."
        else:
            replicates = (
                "each sample is taken to be independent. If samples share specimens, as a label swap often "
                "does, name those in the columns light_source and heavy_source."
            )
        notes.append(Note(f"Replicates: {replicates}"))
        return notes + [
            Note(f"{name}: {design.describe_label_effect()}.") for name, design in designs.items()
        ]

    def _wanted(self, table: Table) -> Column:
        """Which rows are tested and exported: all but the contaminants, unless those are to be kept."""
        return np.asarray(~table["contaminant"] | self.plan.settings.keep_contaminants)

    def _shift(self, proteins: Table, sample: str) -> float:
        """The log2 ratio that normalisation takes off the sample's proteins."""
        if not self.plan.settings.normalise or not row_count(proteins):
            return 0.0
        shift = median_shift(take_rows(proteins, self._wanted(proteins)))
        if shift is None:
            self.not_normalised.append(sample)
        return shift or 0.0


def _identified(path: Path) -> Table:
    with open_store(path, "results") as store:
        return store.described_ions(columns=NEEDED_COLUMNS)


def _read(path: Path, matched: bool) -> IonEstimates:
    """A run's results. In a matched cohort, a run without transfers gets their column too."""
    with open_store(path, "results") as store:
        estimates = store.estimates()
    if matched:
        estimates.ions.setdefault("transfer_q", np.full(len(estimates), np.nan))
    return estimates


def _quality(estimates: IonEstimates) -> dict[str, float]:
    """A run's figures for runs.tsv, by the names of their columns."""
    ok = take_rows(estimates.ions, estimates["status"] == Status.OK)
    [learnt] = estimates.clusters.provenance["runs"].values()
    figures = {"ions": len(estimates), "ok": row_count(ok)}
    if row_count(ok):
        ratio = np.nan_to_num(ok["ratio"], nan=np.inf)  # an oxidised share of zero has none
        figures |= {"median_ratio": np.median(ratio), "incorporation": np.median(ok["incorporation"])}
    return dict(learnt) | figures


def _runs_table(
    entries: Sequence[Entry], failures: Mapping[str, str], quality: Mapping[str, Mapping[str, float]]
) -> Table:
    names = [entry.name for entry in entries]

    def of_channels(*columns: str) -> Table:
        return {name: text_column(getattr(entry.channels, name) for entry in entries) for name in columns}

    table = {
        "run": text_column(names),
        "status": text_column("failed" if name in failures else "ok" for name in names),
        "message": text_column(failures.get(name, "").partition("\n")[0] for name in names),
        "sample": text_column(entry.sample for entry in entries),
    }
    figures = {
        figure: np.array([quality.get(name, {}).get(figure, np.nan) for name in names], float)
        for figure in _QUALITY
    }
    table |= of_channels("light", "heavy") | figures | of_channels("light_source", "heavy_source")
    return table | {"fraction": text_column(entry.fraction for entry in entries)}


def _with_matching(runs: Table, alignments: Table, quality: Mapping[str, Mapping[str, float]]) -> Table:
    row = {name: number for number, name in enumerate(alignments["run"].tolist())}
    rows = np.array([row.get(name, -1) for name in runs["run"].tolist()])
    problems = np.where(rows >= 0, alignments["problem"][rows], "")
    aligned = (rows >= 0) & (problems == "")
    return runs | {
        "message": np.where(problems != "", "No transfers: " + problems + ".", runs["message"]),
        "transferred": np.array([quality.get(name, {}).get("transferred", 0) for name in runs["run"]]),
        "anchors": np.where(aligned, alignments["anchors"][rows], np.nan),
        "alignment_sd": np.where(aligned, alignments["sd"][rows], np.nan),
    }


def _curves(alignments: Table) -> Table:
    aligned = take_rows(alignments, alignments["problem"] == "")
    points = {name: aligned[name].ravel() for name in ("consensus", "time")}
    return {"run": aligned["run"].repeat(aligned["time"].shape[1])} | points
