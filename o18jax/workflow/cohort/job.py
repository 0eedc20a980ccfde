"""The cohort command: validate, run what is not yet done, match between the runs, merge."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError, listed
from o18jax.data.settings import ExtractSettings, FitSettings, check_count
from o18jax.data.sheet import Entry
from o18jax.data.tables import Table
from o18jax.executor import in_threads
from o18jax.formats.files import run_name
from o18jax.formats.hdf5 import open_store
from o18jax.formats.output.folder import RUNS_FOLDER, OutputFolder, claim_folder
from o18jax.formats.sample_sheet import read_sample_sheet
from o18jax.progress import announce, track
from o18jax.version import code_name
from o18jax.workflow.claims import RUN_TABLES, claim_results, describe_leftovers, output_files
from o18jax.workflow.cohort.cluster import dask_workers
from o18jax.workflow.cohort.reuse import find_stored, with_stored_results
from o18jax.workflow.cohort.task import Task, Work
from o18jax.workflow.cohort.work_files import WorkFile, file_stem, remove_superseded, stored_results_of
from o18jax.workflow.cohort.workers import Workers, in_this_process, local_workers
from o18jax.workflow.folder import chosen_outputs, closing_line
from o18jax.workflow.jobs import check_named_device


@dataclass(frozen=True, kw_only=True)
class CohortSettings:
    ids: Sequence[Path] = ()  # for the runs that name none in the sheet
    compare: Sequence[str] = ()
    normalise: bool = True
    keep_contaminants: bool = False
    mztab: bool = False
    write: str | Sequence[str] | None = None
    workers: int | None = None
    scheduler: str | None = None
    only: Sequence[str] = ()
    match_between_runs: bool = False
    force: bool = False

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers, 1, 1024)
        if self.workers and self.scheduler:
            raise InputError(
                "--workers starts local processes and --scheduler uses a cluster's. Give only one."
            )


class Outcome(NamedTuple):
    lines: list[str]
    failures: list[str]


class _Matched(NamedTuple):
    lines: list[str]
    failures: dict[str, str]
    results: dict[str, WorkFile] = {}  # noqa: RUF012
    alignments: Table = {}  # noqa: RUF012
    library: WorkFile | None = None
    warnings: Sequence[str] = ()


def cohort_job(
    sheet: Path,
    path: Path,
    settings: CohortSettings,
    extraction: ExtractSettings,
    fitting: FitSettings,
    relative_to: Path | None = None,
) -> Outcome:
    mixtures, matching = not fitting.labelling.oxidation, settings.match_between_runs
    entries = read_sample_sheet(
        sheet, mixtures, relative_to, has_results=lambda run: bool(stored_results_of(run, path))
    )
    given = tuple(dict.fromkeys(file.absolute() for file in settings.ids))
    lists = {entry: (entry.ids,) if entry.ids else given for entry in entries}
    comparisons = [_comparison(text, entries, sheet, mixtures) for text in dict.fromkeys(settings.compare)]
    chosen = {_named(text, entries, sheet) for text in settings.only} or set(entries)
    if matching and (extraction.replicates or not any(lists.values())):
        raise InputError(
            "--match-between-runs needs LC-MS runs with identifications. Give those, or leave it out."
        )
    outputs = chosen_outputs(settings.write, settings.mztab)
    # The workers that read have no GPU, and extract on whatever they have.
    extraction = replace(extraction.for_fitting(fitting), device="cpu" if fitting.device == "cpu" else "auto")
    inputs = [sheet, *(entry.run for entry in entries), *chain(*lists.values())]

    with _claim(path.absolute(), settings, outputs, mixtures, inputs) as folder:
        tasks = [
            Task(
                entry=entry,
                lists=own,
                other_runs=[other.name for other in entries if other is not entry and lists[other] == own],
                extraction=extraction,
                fitting=fitting,
                folder=folder,
                code=code_name(),
                keep_spectra=matching,
            )
            for entry, own in lists.items()
        ]
        tasks, warnings = with_stored_results([task for task in tasks if matching or task.entry in chosen])
        own_tasks = [task for task in tasks if task.entry in chosen]
        with _workers(settings, fitting.device) as workers:
            pending = _pending(own_tasks)
            failures = _done_by(workers, pending, "Quantifying")
            lines = [
                f"Runs: {len(pending) - len(failures)} quantified, "
                f"{len(own_tasks) - len(pending)} already done, {len(failures)} failed"
            ]
            matched = _match(tasks, own_tasks, failures, workers) if matching else _Matched([], {})
        lines, failures = lines + matched.lines, failures | matched.failures
        warnings += matched.warnings
        messages = [f"{name} failed: {cause}" for name, cause in failures.items()]
        if settings.only:
            advice = "When all are done, run the command without --only to merge them."
            return Outcome([*lines, *warnings, *folder.describe_kept_copies(), advice], messages)

        from o18jax.workflow.cohort.merge import Merging, merge

        done = [task for task in tasks if task.entry.name not in failures]
        if not done and (path / "results.h5").exists():
            return Outcome(
                [*lines, f"No run succeeded, so {path} still holds the earlier results."], messages
            )
        lines += _describe_dropped(path / "results.h5", done, comparisons)
        files = {task.entry.name: task.results for task in done} | matched.results
        results = {name: file.path for name, file in files.items()}
        choices = Merging(comparisons, settings.normalise, settings.keep_contaminants, outputs, not mixtures)
        lines += merge(entries, results, failures, matched.alignments, choices, folder, warnings)
        if not done:
            lines.append(f"The causes are in {path / 'runs.tsv'}. Mend them, and run the command again.")
        else:
            _tidy_up(folder, done, matched)
            lines += [*_describe_comparisons(path), *describe_leftovers(folder), closing_line(path, outputs)]
    return Outcome(lines, messages)


def _claim(
    path: Path, settings: CohortSettings, outputs: Collection[str], mixtures: bool, inputs: Sequence[Path]
) -> AbstractContextManager[OutputFolder]:
    """Jobs with --only claim no file, since two of them could only write equal files under one name."""
    if (path / RUNS_FOLDER).is_file():
        raise InputError(f"{path / RUNS_FOLDER}: this file is in the way of a cohort's own folder. Move it.")
    if settings.only:
        return claim_folder(path, (), inputs=inputs, force=settings.force)
    tables = [*RUN_TABLES, "runs", *["comparisons"] * bool(settings.compare)]
    names = output_files(outputs, tables) + ["msstats.csv"] * mixtures
    return claim_results(path, names, inputs, settings.force)


def _workers(settings: CohortSettings, device: str) -> AbstractContextManager[Workers]:
    if settings.scheduler:
        return dask_workers(settings.scheduler)
    if settings.only and not settings.workers:
        check_named_device(device)
        return nullcontext(in_this_process)
    return local_workers(settings.workers, device)


def _pending(tasks: Sequence[Task]) -> list[Task]:
    """The inputs of a run that has no results at all need not be read here."""
    announce("Checking the inputs")
    begun = {path.name.partition(".")[0] for path in tasks[0].folder.path.glob(f"{RUNS_FOLDER}/*.h5")}
    done = in_threads(lambda task: file_stem(task.entry.name) in begun and task.is_done(), tasks)
    return [task for task, is_done in zip(tasks, done, strict=True) if not is_done]


def _done_by(workers: Workers, works: Sequence[Work], doing: str) -> dict[str, str]:
    """Gives the failures, in the order of the runs."""
    announce(f"{doing} {len(works)} runs")
    found = {work.entry.name: failure for work, failure in track(workers(works), len(works))}
    return {work.entry.name: found[work.entry.name] for work in works if found[work.entry.name]}


def _match(
    tasks: Sequence[Task], chosen: Sequence[Task], failures: Mapping[str, str], workers: Workers
) -> _Matched:
    from o18jax.workflow.cohort.matching import plan_transfers

    if len(chosen) < len(tasks) and (waiting := _pending(tasks)):
        return _Matched([f"Matching waits for {len(waiting)} runs. When those are done, run this again."], {})
    if not (done := [task for task in tasks if task.entry.name not in failures]):
        return _Matched([], {})
    transfers, library_file, library = plan_transfers(done)
    names = {task.entry.name for task in chosen}
    own = [transfer for transfer in transfers if transfer.entry.name in names]
    undone = [transfer for transfer in own if not transfer.is_done()]
    pending = [transfer for transfer in undone if transfer.has_spectra()]
    failed = _done_by(workers, pending, "Matching")
    line = (
        f"Matching: {len(pending) - len(failed)} matched, {len(own) - len(undone)} already done, "
        f"{len(names - failures.keys()) - len(own)} not aligned, {len(failed)} failed"
    )
    results = {transfer.entry.name: transfer.results for transfer in own if transfer.entry.name not in failed}
    warnings = []
    for task in (transfer.task for transfer in undone if transfer not in pending):
        earlier = find_stored(task, with_transfers=True)
        results[task.entry.name] = earlier.file if earlier else task.results
        outcome = "keeps the transfers of an earlier job" if earlier else "gets no transfers"
        warnings.append(f"Warning: the spectra of {task.entry.name} are gone, so it {outcome}.")
    return _Matched([line], failed, results, library.runs, library_file, warnings)


def _comparison(text: str, entries: Sequence[Entry], sheet: Path, mixtures: bool) -> tuple[str, str]:
    from o18jax.summary.design import Design

    samples = {entry.sample: entry.channels for entry in entries}
    conditions = sorted({condition for channels in samples.values() for condition in channels[:2]})
    splits = [(text[:at].strip(), text[at + 1 :].strip()) for at, letter in enumerate(text) if letter == "/"]
    pairs = [pair for pair in splits if set(pair) <= set(conditions) and pair[0] != pair[1]]
    if len(pairs) != 1:
        raise InputError(
            f"--compare {text}: write two different conditions of {sheet} as A/B. "
            f"It has {', '.join(conditions)}."
        )
    if mixtures and not Design.of(samples, *pairs[0]).is_linked:
        raise InputError(
            f"--compare {text}: no mixture or common reference in {sheet} links these two. Choose others."
        )
    return pairs[0]


def _named(text: str, entries: Sequence[Entry], sheet: Path) -> Entry:
    """The run that `--only` names: by its path from the sheet or from here, or else by its name."""
    places = {(sheet.parent / text).resolve(), Path(text).resolve()}
    found = [entry for entry in entries if entry.run.resolve() in places] or [
        entry for entry in entries if entry.name in (text, run_name(text))
    ]
    if len(found) != 1:
        names = listed([entry.name for entry in entries])
        raise InputError(f"--only {text}: {sheet} has no such run. Its runs are {names}.")
    return found[0]


def _tidy_up(folder: OutputFolder, done: Sequence[Task], matched: _Matched) -> None:
    """Removes the work files that those of this job supersede, unless another job may still need them."""
    if folder.is_shared():
        return
    repeatable = [task for task in done if not task.stored]
    current = [*(task.results for task in repeatable), *(task.kept_spectra for task in repeatable)]
    current += [matched.results[task.entry.name] for task in repeatable if task.entry.name in matched.results]
    remove_superseded(folder, current + ([matched.library] if matched.library else []))
    for task in repeatable:
        task.kept_spectra.remove()


def _describe_dropped(
    earlier: Path, done: Sequence[Task], comparisons: Sequence[tuple[str, str]]
) -> list[str]:
    """A line on the runs and comparisons that the earlier results have, and the new ones will lack."""
    kept, dropped = {*(task.entry.name for task in done), *map("/".join, comparisons)}, []
    with suppress(InputError), open_store(earlier, "results") as store:
        for table, column in (("comparisons", "comparison"), ("runs", "run")):
            names = dict.fromkeys(store.table(table, columns=(column,)).get(column, ()))
            if lacking := [name for name in names if name not in kept]:
                dropped.append(f"the {table} {listed(lacking)}")
    line = (
        f"The results that this job replaced also had {' and '.join(dropped)}. "
        "Their runs are kept under runs/, so the earlier command brings them back quickly."
    )
    return [line] * bool(dropped)


def _describe_comparisons(folder: Path) -> list[str]:
    with open_store(folder / "results.h5", "results") as store:
        table = store.table("comparisons")
    lines, tested = [], "peptide" if "sequence" in table else "protein"
    for name in dict.fromkeys(table.get("comparison", ())):
        own = table["comparison"] == name
        q, bounds = table["q"][own], ((table["q"] < 0.05) & (table["bound"] != ""))[own].sum()
        advice = "" if (q >= 0).any() else f" A test needs biological replicates of a {tested}."
        advice += f" For {bounds} of them, a channel is empty and log2_ratio is a bound." * bool(bounds)
        lines.append(
            f"{name}: {(q < 0.05).sum()} of {(q >= 0).sum()} tested {tested}s differ at q < 0.05.{advice}"
        )
    return lines
