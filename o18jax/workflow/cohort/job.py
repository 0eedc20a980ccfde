"""The cohort command: quantifies the runs that are not yet done, matches between them, and merges them."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError, listed
from o18jax.data.notes import Note
from o18jax.data.tables import Table
from o18jax.executor import in_threads
from o18jax.formats.hdf5 import open_store
from o18jax.formats.output.folder import RUNS_FOLDER, OutputFolder, claim_folder
from o18jax.models.table import check_device
from o18jax.progress import announce, track
from o18jax.version import code_name
from o18jax.workflow.claims import (
    claim_results,
    describe_leftovers,
    describe_lost_exclusions,
    output_files,
    tables_for,
)
from o18jax.workflow.closing_summary import describe_comparisons, shortened, where_to_look
from o18jax.workflow.cohort.cluster import dask_workers
from o18jax.workflow.cohort.markers import check_markers, write_markers
from o18jax.workflow.cohort.matching import Transfer, plan_transfers
from o18jax.workflow.cohort.merge import merge, record_failures
from o18jax.workflow.cohort.plan import CohortPlan
from o18jax.workflow.cohort.reuse import find_stored, with_stored_clusters, with_stored_results
from o18jax.workflow.cohort.task import Task, Work
from o18jax.workflow.cohort.work_files import WorkFile, file_stem, remove_superseded
from o18jax.workflow.cohort.workers import Workers, in_this_process, local_workers
from o18jax.workflow.config import Config
from o18jax.workflow.summary_file import write_closing_files

_NOT_SAVED = ("workers", "scheduler", "only", "force", "mztab")  # the last is among the outputs


class Outcome(NamedTuple):
    notes: list[Note]  # the closing summary
    failures: list[str]  # one message for each run that failed


@dataclass
class _Matched:
    """What match between runs adds to a job. Without that step, it is empty."""

    notes: list[Note] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)  # these are stored with the results
    failures: dict[str, str] = field(default_factory=dict)  # by run
    results: dict[str, WorkFile] = field(default_factory=dict)  # by run, with its transferred ions
    alignments: Table = field(default_factory=dict)
    library: WorkFile | None = None


def config_of(plan: CohortPlan, source: Path | None = None) -> Config:
    """The settings that repeat a cohort, on whatever workers."""
    own = {name: value for name, value in vars(plan.settings).items() if name not in _NOT_SAVED}
    config = Config.of("cohort", source, plan.extraction, plan.fitting, plan.rules.settings, sheet=plan.sheet)
    # `own` replaces the fit's enzyme by the user's or None, since the default one would overrule the sheet's.
    return config._replace(values={**config.values, **own, "write": plan.outputs})


def cohort_job(plan: CohortPlan, config: Config | None) -> Outcome:
    with _claim(plan, config) as folder:
        tasks, warnings = with_stored_results(_tasks(plan, folder))
        own = [task for task in tasks if task.entry in plan.chosen]
        for step in _marked_steps(plan):
            check_markers(folder, [task.entry.name for task in own], step)
        with _workers(plan) as workers:
            pending = in_threads(with_stored_clusters, _pending(own))
            failures = _failures_of(workers, pending, "Quantifying")
            counts = f"{len(pending) - len(failures)} quantified, {len(own) - len(pending)} already done"
            notes = [Note(f"Runs: {counts}, {len(failures)} failed")]
            if refitted := sum(bool(task.clusters) for task in pending):
                notes.append(Note(f"{refitted} runs were fitted from their stored clusters."))
            matched = (
                _match(plan, tasks, own, failures, workers)
                if plan.settings.match_between_runs
                else _Matched()
            )
        notes, warnings, failures = (
            notes + matched.notes,
            shortened(warnings) + shortened(matched.warnings),
            failures | matched.failures,
        )
        done = [task for task in tasks if task.entry.name not in failures]
        failed = [f"{name} failed: {cause}" for name, cause in failures.items()]

        if plan.settings.only:
            _mark(plan, folder, own, failures.keys() - matched.failures, matched)
            notes += [*warnings, *folder.describe_kept_copies()]
            notes.append(Note("When all are done, run the command without --only to merge them."))
        elif not done:
            notes.append(record_failures(plan, failures, folder))
        else:
            notes += _describe_dropped(plan, done) + describe_lost_exclusions(
                plan.output / "results.h5", plan.rules
            )
            files = {task.entry.name: task.results for task in done} | matched.results
            results = {name: file.path for name, file in files.items()}
            notes += merge(plan, results, failures, matched.alignments, folder, warnings)
            _tidy_up(folder, done, matched)
            notes += [*describe_comparisons(plan.output), *describe_leftovers(folder)]
            notes.append(where_to_look(plan.output, plan.outputs))
            notes += write_closing_files(folder, config, [*notes, *map(Note.warning, failed)])
    return Outcome(notes, failed)


def _marked_steps(plan: CohortPlan) -> list[str]:
    """The steps for which the job leaves a marker of each of its runs."""
    return ["done", *["matched"] * plan.settings.match_between_runs] if plan.settings.only else []


def _mark(
    plan: CohortPlan, folder: OutputFolder, own: Sequence[Task], failures: Collection[str], matched: _Matched
) -> None:
    """Leaves the markers of a job with --only. A run that could not be aligned counts as matched."""
    done = {task.entry.name: None if task.entry.name in failures else task.results for task in own}
    write_markers(folder, done, "done")
    if plan.settings.match_between_runs:
        final = {
            run: matched.results.get(run, file) if matched.library else None for run, file in done.items()
        }
        write_markers(folder, final | dict.fromkeys(matched.failures), "matched")


def _claim(plan: CohortPlan, config: Config | None) -> AbstractContextManager[OutputFolder]:
    """Claims the output folder. Jobs with --only claim no file: two could only write equal files as one."""
    path, force = plan.output.absolute(), plan.settings.force
    inputs = [plan.sheet, *(entry.run for entry in plan.entries), *chain(*plan.lists.values())]
    inputs += plan.rules.settings.inputs + (config.inputs if config else [])
    if plan.settings.only:
        return claim_folder(path, (), inputs=inputs, force=force)
    tables = tables_for(plan.fitting, cohort=True, compared=bool(plan.comparisons))
    names = output_files(plan.outputs, tables) + ["msstats.csv"] * plan.has_mixtures
    return claim_results(path, names, inputs, force)


def _tasks(plan: CohortPlan, folder: OutputFolder) -> list[Task]:
    """A task for each chosen run. Matching needs the results of the other runs too."""
    return [
        Task(
            entry=entry,
            lists=lists,
            other_runs=[other.name for other, same in plan.lists.items() if same == lists and other != entry],
            extraction=plan.extraction,
            fitting=plan.fitting_of(entry),
            folder=folder,
            code=code_name(),
            keep_spectra=plan.settings.match_between_runs,
        )
        for entry, lists in plan.lists.items()
        if entry in plan.chosen or plan.settings.match_between_runs
    ]


def _workers(plan: CohortPlan) -> AbstractContextManager[Workers]:
    settings = plan.settings
    if settings.scheduler:
        return dask_workers(settings.scheduler)
    if settings.only and not settings.workers:
        check_device(plan.fitting.device)
        return nullcontext(in_this_process)
    return local_workers(settings.workers, plan.fitting.device)


def _pending(tasks: Sequence[Task]) -> list[Task]:
    """The tasks that are not done. The inputs of a run with no file at all are not read to find that out."""
    announce("Checking the inputs")
    begun = {path.name.partition(".")[0] for path in tasks[0].folder.path.glob(f"{RUNS_FOLDER}/*.h5")}
    done = in_threads(lambda task: file_stem(task.entry.name) in begun and task.is_done(), tasks)
    return [task for task, is_done in zip(tasks, done, strict=True) if not is_done]


def _failures_of(workers: Workers, works: Sequence[Work], doing: str) -> dict[str, str]:
    """Has the workers do the work, and returns the cause of each failure, in the order of the runs."""
    announce(f"{doing} {len(works)} runs")
    found = {work.entry.name: failure for work, failure in track(workers(works), len(works))}
    return {work.entry.name: found[work.entry.name] for work in works if found[work.entry.name]}


def _match(
    plan: CohortPlan,
    tasks: Sequence[Task],
    own: Sequence[Task],
    failures: Mapping[str, str],
    workers: Workers,
) -> _Matched:
    """Transfers identifications from all finished runs into the job's `own`."""
    if len(own) < len(tasks) and (waiting := _pending(tasks)):
        return _Matched(
            [Note(f"Matching waits for {len(waiting)} runs. When those are done, run this again.")]
        )
    if not (done := [task for task in tasks if task.entry.name not in failures]):
        return _Matched()
    transfers, library_file, library = plan_transfers(done, plan.rules.exclusions)
    names = {task.entry.name for task in own} - failures.keys()
    transfers = [transfer for transfer in transfers if transfer.entry.name in names]
    transfers = list(map(_with_earlier_clusters, transfers))
    undone = [transfer for transfer in transfers if not transfer.is_done()]
    pending = [transfer for transfer in undone if transfer.earlier or transfer.has_spectra()]
    failed = _failures_of(workers, pending, "Matching")
    line = (
        f"Matching: {len(pending) - len(failed)} matched, {len(transfers) - len(undone)} already done, "
        f"{len(names) - len(transfers)} not aligned, {len(failed)} failed"
    )
    results = {one.entry.name: one.results for one in transfers if one.entry.name not in failed}
    warnings = [
        Note.warning(
            f"the spectra of {one.entry.name} are gone, so it keeps the transfers of an earlier job."
        )
        for one in pending
        if one.earlier
    ]
    for task in (transfer.task for transfer in undone if transfer not in pending):
        earlier = find_stored(task, with_transfers=True)
        results[task.entry.name] = earlier.file if earlier else task.results
        outcome = "keeps the transfers of an earlier job" if earlier else "gets no transfers"
        warnings.append(Note.warning(f"the spectra of {task.entry.name} are gone, so it {outcome}."))
    return _Matched([Note(line)], warnings, failed, results, library.runs, library_file)


def _with_earlier_clusters(transfer: Transfer) -> Transfer:
    """Points a transfer without spectra to the clusters that its run gained for another fit."""
    if transfer.has_spectra() or transfer.is_done() or find_stored(transfer.task, with_transfers=True):
        return transfer
    earlier = find_stored(transfer.task, with_transfers=True, any_fit=True)
    return replace(transfer, earlier=earlier and earlier.file)


def _tidy_up(folder: OutputFolder, done: Sequence[Task], matched: _Matched) -> None:
    """Removes the work files that those of this job supersede, unless another job may still need them."""
    if folder.is_shared():
        return
    current = [matched.library] if matched.library else []
    for task in (task for task in done if not task.stored):
        current += [task.results, task.kept_spectra, matched.results.get(task.entry.name, task.results)]
        task.kept_spectra.remove()
    remove_superseded(folder, current)


def _describe_dropped(plan: CohortPlan, done: Sequence[Task]) -> list[Note]:
    """A note on the runs and comparisons that the earlier results have, and the new ones will lack."""
    kept, dropped = {*(task.entry.name for task in done), *(own.name for own in plan.comparisons)}, []
    with suppress(InputError), open_store(plan.output / "results.h5", "results") as store:
        for table, column in (("comparisons", "comparison"), ("runs", "run")):
            names = dict.fromkeys(store.table(table, columns=(column,)).get(column, ()))
            if lacking := [name for name in names if name not in kept]:
                dropped.append(f"the {table} {listed(lacking)}")
    line = (
        f"The results that this job replaced also had {' and '.join(dropped)}. "
        "Their runs are kept under runs/, so the earlier command brings them back quickly."
    )
    return [Note(line)] * bool(dropped)
