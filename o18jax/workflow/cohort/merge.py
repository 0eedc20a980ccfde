"""Merges the runs' files into the cohort's tables, one sample at a time."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.errors import listed
from o18jax.data.estimates import IonEstimates
from o18jax.data.medium import ratio_tables
from o18jax.data.notes import Note, Severity
from o18jax.data.sheet import Entry, common_reference
from o18jax.data.site_evidence import EVIDENCE_COLUMNS, SiteCounts, settle_sites, with_settled_sites
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, concatenate_tables, row_count, take_rows
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.msstats import msstats_table
from o18jax.formats.output.folder import OutputFolder, Staging
from o18jax.formats.tsv import append_table
from o18jax.progress import announce, track, unwatched
from o18jax.report.overview import describe_label
from o18jax.summary.catalogue import CATALOGUE_COLUMNS, Catalogue, build_catalogue
from o18jax.summary.comparisons import Observed, observations
from o18jax.summary.completeness import Completeness
from o18jax.summary.members import Members
from o18jax.summary.proteins import FEWEST_TO_NORMALISE, median_shift, normalised
from o18jax.summary.recentring import condition_offsets, less_offsets
from o18jax.summary.run_checks import RunFigures, contrary_samples, poor_medium_channels, poor_runs
from o18jax.summary.shares import log2_odds
from o18jax.workflow.claims import RESULTS
from o18jax.workflow.closing_summary import shortened
from o18jax.workflow.cohort.comparing import (
    compare_peptides,
    compare_proteins,
    compare_sites,
    describe_design,
)
from o18jax.workflow.cohort.plan import CohortPlan
from o18jax.workflow.cohort.runs_table import (
    MergedRun,
    alignment_curves,
    describe_matching,
    describe_problems,
    runs_table,
)
from o18jax.workflow.fitting import fit_with
from o18jax.workflow.outputs import new_results
from o18jax.workflow.summarising import record_rules, summarise_sample

_FORMAT_1_COLUMNS = 12  # of the proteins. The conditions follow them, so that all keep their places.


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
    with new_results(folder, plan.outputs) as (stage, store):
        announce("Merging the samples")
        settled = settle_sites(_ions(results, EVIDENCE_COLUMNS), plan.fitting.labelling, plan.rules.database)
        enzymes = {entry.name: plan.fitting_of(entry).enzyme for entry in plan.entries}
        tables, learnt = _ions(results, CATALOGUE_COLUMNS), _learnt(results)
        catalogue = build_catalogue(tables, plan.fitting, plan.rules, learnt, settled, enzymes)
        cohort = _Cohort(plan, stage, store, catalogue)
        for own in track(samples.values(), len(samples)):
            with unwatched():  # the samples are the steps here
                runs = [_read(results[entry.name], settled, bool(alignments)) for entry in own]
                cohort.add_sample(own, list(map(plan.rules.marked, runs)))

        announce("Comparing the samples")
        listed_level = Observed.of(concatenate_tables(cohort.observed), plan.samples)
        table = runs_table(plan, failures, cohort.runs, alignments, cohort.problems(listed_level))
        store.append("runs", table)
        store.append("completeness", cohort.completeness.table(len(samples)))
        if alignments:
            store.append("alignments", alignment_curves(alignments))
        if plan.comparisons:
            cohort.compare(listed_level)
        on_lists = [
            note
            for note in map(Note.from_line, store.provenance["notes"])
            if note.severity == Severity.WARNING
        ]
        notes = [*warnings, *shortened(on_lists), *plan.notes, *catalogue.notes, *describe_problems(table)]
        notes += [
            *describe_matching(plan, cohort.runs, alignments),
            *map(Note, describe_label(store.calibration, store.provenance)),
            *cohort.notes(),
            *describe_design(plan, cohort.samples_with_ratios()),
        ]
        record_rules(store, plan.rules, [])
        store.provenance["cohort_notes"] = list(map(str, notes))
        store.provenance["covariates"] = [own.name for own in plan.entries[0].channels.covariates]
    return notes


def record_failures(plan: CohortPlan, failures: Mapping[str, str], folder: OutputFolder) -> Note:
    """Writes runs.tsv for a cohort whose runs all failed, unless that would sit among earlier results."""
    if (plan.output / "results.h5").exists():
        return Note(f"No run succeeded, so {plan.output} still holds the earlier results.")
    with folder.staged(RESULTS) as stage:
        append_table(stage("runs.tsv"), runs_table(plan, failures, {}, {}, ()))
    return Note(f"The causes are in {plan.output / 'runs.tsv'}. Mend them, and run the command again.")


@dataclass
class _Cohort:
    """A merge under way. Of each sample that was added, only what the comparisons need stays in memory."""

    plan: CohortPlan
    stage: Staging
    store: Store
    catalogue: Catalogue
    observed: list[Table] = field(default_factory=list)  # of the proteins, or of the peptides' shares
    observed_sites: list[Table] = field(default_factory=list)
    proteins_of: dict[str, str] = field(default_factory=dict)  # by sequence, for shares
    runs: dict[str, MergedRun] = field(default_factory=dict)
    contaminants: set[str] = field(default_factory=set)  # the names of those that are left out
    contaminant_sites: set[str] = field(default_factory=set)
    not_normalised: list[str] = field(default_factory=list)
    offsets: dict[str, float] = field(default_factory=dict)  # by condition, taken off before the tests
    completeness: Completeness = field(default_factory=Completeness)

    def add_sample(self, entries: Sequence[Entry], runs: Sequence[IonEstimates]) -> None:
        estimates, entry = IonEstimates.concatenate(runs), entries[0]
        peptides, proteins, sites = summarise_sample(estimates, self.catalogue, entry.sample)
        shifts = self._shifts(proteins, sites, entry.sample)
        for channel, shift in shifts.items():
            proteins = normalised(proteins, shift, channel)
        proteins = _with_conditions(proteins, entry)
        self.store.append_estimates(estimates)
        self.store.append("peptides", peptides.table)
        self.store.append("proteins", proteins)
        self.completeness.add(estimates.ions)
        if sites:
            self._add_sites(sites._replace(table=normalised(sites.table, shifts["heavy"])), entry)
        if not self.plan.has_mixtures:
            self.contaminants.update(peptides.table["sequence"][~self._wanted(peptides.table)])
            self.proteins_of.update(zip(peptides.table["sequence"], peptides.table["protein"], strict=True))
            self.observed.append(log2_odds(peptides, "sequence"))
        else:
            self.contaminants.update(proteins["protein"][~self._wanted(proteins)])
            self.observed.append(observations(proteins))
            self._export(estimates.ions, proteins, entry)
        for own, run in zip(entries, runs, strict=True):
            [learnt] = run.clusters.provenance["runs"].values()
            figures = {channel: RunFigures.of(ions) for channel, ions in ratio_tables(run.ions).items()}
            calibration = run.calibration.get(own.name, Calibration())
            self.runs[own.name] = MergedRun(figures, learnt, calibration, shifts)

    def _add_sites(self, sites: Members, entry: Entry) -> None:
        table = sites.table
        self.store.append("sites", _with_conditions(table, entry, len(table)))
        self.contaminant_sites.update(table["site"][~self._wanted(table)])
        self.observed_sites.append(
            observations(table, "site") if self.plan.has_mixtures else log2_odds(sites, "site")
        )

    def _export(self, ions: Table, proteins: Table, entry: Entry) -> None:
        """Appends to msstats.csv the ions that count for a protein."""
        ions = ions | self.catalogue.peptide_columns(ions)
        lacking = [own["status"] == Status.FEW_PEPTIDES for own in ratio_tables(proteins).values()]
        too_few = proteins["protein"][np.all(lacking, axis=0)]
        counted = self._wanted(ions) & (ions["left_out"] == "") & ~np.isin(ions["protein_group"], too_few)
        reference = common_reference(self.plan.samples.values())
        append_table(
            self.stage("msstats.csv"), msstats_table(take_rows(ions, counted), entry, reference), ","
        )

    def problems(self, observed: Observed) -> list[tuple[str, str]]:
        """Each run that may have to be repeated, with a reason."""
        plan, figures = self.plan, {name: run.figures["heavy"] for name, run in self.runs.items()}
        fractions = {entry.name: entry.fraction for entry in plan.entries}
        found = list(poor_runs(figures, fractions, plan.fitting.labelling.exchanging > 0))
        medium = {name: run.figures["medium"] for name, run in self.runs.items() if "medium" in run.figures}
        found += poor_medium_channels(medium, fractions, dict(found))
        contrary = dict(contrary_samples(observed, plan.samples))
        return found + [
            (entry.name, contrary[entry.sample]) for entry in plan.entries if entry.sample in contrary
        ]

    def samples_with_ratios(self) -> set[str]:
        return {
            entry.sample
            for entry in self.plan.entries
            if entry.name in self.runs and any(own.ok for own in self.runs[entry.name].figures.values())
        }

    def compare(self, observed: Observed) -> None:
        plan, catalogue = self.plan, self.catalogue
        sites = (
            Observed.of(concatenate_tables(self.observed_sites), plan.samples)
            if self.observed_sites
            else None
        )
        if plan.settings.normalise and plan.has_mixtures:
            basis = sites if sites and not len(observed.names) else observed
            unwanted = self.contaminants | self.contaminant_sites
            self.offsets = condition_offsets(basis, plan.design, plan.comparisons, unwanted)
            self.store.provenance["condition_offsets"] = self.offsets
            observed = less_offsets(observed, plan.design, self.offsets)
            sites = sites and less_offsets(sites, plan.design, self.offsets)
        if not plan.has_mixtures:
            tests = compare_peptides(plan, observed, self.proteins_of, catalogue, self.contaminants)
        else:
            tests = compare_proteins(plan, observed, catalogue, self.contaminants)
        self.store.append("comparisons", tests)
        if sites:
            self.store.append(
                "site_comparisons", compare_sites(plan, sites, observed, catalogue, self.contaminant_sites)
            )

    def notes(self) -> list[Note]:
        """Notes on the normalisation and the contaminants."""
        notes = []
        if self.not_normalised:
            cause = f"too few proteins to normalise (under {FEWEST_TO_NORMALISE} are ok)"
            notes.append(
                Note.warning(f"{cause}, so the ratios stand as measured in {listed(self.not_normalised)}.")
            )
        if self.offsets:
            moves = ", ".join(f"{name} by {-offset:+.2f}" for name, offset in self.offsets.items())
            notes.append(Note(f"So that the typical protein is unchanged, the tests move {moves} (log2)."))
        if self.contaminants:
            count = f"Contaminants: {len(self.contaminants):,}, which are neither normalised by nor tested."
            notes.append(Note(f"{count} --keep-contaminants includes them."))
        return notes

    def _wanted(self, table: Table) -> Column:
        """Which rows are tested and exported: all but the contaminants, unless those are to be kept."""
        return np.asarray(~table["contaminant"] | self.plan.settings.keep_contaminants)

    def _shifts(self, proteins: Table, sites: Members | None, sample: str) -> dict[str, float]:
        """The `_shift` of each channel that is measured against the light one. Shares are not normalised."""
        if not self.plan.has_mixtures:
            return {"heavy": 0.0}
        ratios = ratio_tables(proteins)
        return {
            channel: self._shift(own, sites, f"{sample} {channel}" if len(ratios) > 1 else sample)
            for channel, own in ratios.items()
        }

    def _shift(self, proteins: Table, sites: Members | None, sample: str) -> float:
        """The log2 ratio that normalisation takes off a sample: its proteins' median, or else its sites'."""
        tables = [table for table in (proteins, sites.table if sites else {}) if row_count(table)]
        if not (self.plan.settings.normalise and tables):
            return 0.0
        shifts = [median_shift(take_rows(table, self._wanted(table))) for table in tables]
        if (shift := next((shift for shift in shifts if shift is not None), None)) is None:
            self.not_normalised.append(sample)
        return shift or 0.0


def _with_conditions(table: Table, entry: Entry, place: int = _FORMAT_1_COLUMNS) -> Table:
    """The table with its sample's conditions as columns, after its first `place` columns."""
    held = zip(entry.channels.names, entry.channels.conditions, strict=True)
    conditions = {
        f"{name}_condition": np.full(row_count(table), condition, object) for name, condition in held
    }
    return dict(list(table.items())[:place]) | conditions | table


def _ions(results: Mapping[str, Path], columns: tuple[str, ...]) -> Iterator[Table]:
    for path in results.values():
        with open_store(path, "results") as store:
            yield store.described_ions(columns=columns)


def _learnt(results: Mapping[str, Path]) -> dict[str, dict[str, object]]:
    """Each run's provenance, for the runs that have any ion."""
    learnt = dict[str, dict[str, object]]()
    for path in results.values():
        with open_store(path, "results") as store:
            learnt.update(store.provenance["runs"] if store.rows("ions") else {})
    return learnt


def _read(path: Path, settled: SiteCounts, matched: bool) -> IonEstimates:
    """A run's results.

    The ions whose sites the other runs or the FASTA file have settled are fitted again.
    """
    with open_store(path, "results") as store:
        estimates = store.estimates()
    clusters = with_settled_sites(estimates.clusters, settled)
    if (changed := clusters["one_step_sites"] != estimates.clusters["one_step_sites"]).any():
        kept, again = np.flatnonzero(~changed), np.flatnonzero(changed)
        refitted = fit_with(
            clusters.take(again), replace(estimates.settings, device="cpu"), estimates.calibration
        )
        estimates = IonEstimates.concatenate([estimates.take(kept), refitted]).take(
            np.argsort(np.r_[kept, again])
        )
    if matched:  # a run without transfers gets their column too
        estimates.ions.setdefault("transfer_q", np.full(len(estimates), np.nan))
    return estimates
