"""The cohort command: validate, run what is not yet done, match between the runs, merge."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError
from o18jax.data.settings import ExtractSettings, FitSettings, check_count
from o18jax.data.sheet import Entry
from o18jax.data.tables import Table
from o18jax.engine.progress import announce, track
from o18jax.engine.threads import in_threads
from o18jax.formats.files import check_folder, run_name
from o18jax.formats.hdf5 import open_store
from o18jax.formats.sample_sheet import read_sample_sheet
from o18jax.workflow.cohort.cluster import dask_workers
from o18jax.workflow.cohort.task import Task, Work, file_stem
from o18jax.workflow.cohort.workers import Workers, in_this_process, local_workers
from o18jax.workflow.folder import chosen_outputs, closing_line
from o18jax.workflow.jobs import check_named_device

# The names that a cohort gives its own files under runs/, each with a key of 16 hexadecimal digits.
_KEYED_FILE = re.compile(r"(?P<stem>[\w-]+)\.[0-9a-f]{16}\.(?:h5|spectra)|[0-9a-f]{16}\.library")


@dataclass(frozen=True, kw_only=True)
class CohortSettings:
    ids: Path | None = None
    compare: Sequence[str] = ()
    normalise: bool = True
    keep_contaminants: bool = False
    mztab: bool = False
    write: str | Sequence[str] | None = None
    workers: int | None = None
    scheduler: str | None = None
    only: Sequence[str] = ()
    match_between_runs: bool = False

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
    results: dict[str, Path] = {}  # noqa: RUF012
    alignments: Table = {}  # noqa: RUF012
    library: Path | None = None


def cohort_job(
    sheet: Path,
    folder: Path,
    settings: CohortSettings,
    extraction: ExtractSettings,
    fitting: FitSettings,
    relative_to: Path | None = None,
) -> Outcome:
    mixtures, matching = not fitting.labelling.oxidation, settings.match_between_runs
    entries = read_sample_sheet(
        sheet, settings.ids.absolute() if settings.ids else None, mixtures, relative_to
    )
    comparisons = [_comparison(text, entries, sheet, mixtures) for text in dict.fromkeys(settings.compare)]
    if matching and (extraction.replicates or not any(entry.ids for entry in entries)):
        raise InputError(
            "--match-between-runs needs LC-MS runs with identifications. Give those, or leave it out."
        )
    outputs = chosen_outputs(settings.write, settings.mztab)
    check_folder(folder)
    # The workers that read have no GPU, and extract on whatever they have.
    extraction = replace(extraction.for_fitting(fitting), device="cpu" if fitting.device == "cpu" else "auto")
    uses = Counter(entry.ids for entry in entries)
    tasks = [
        Task(entry, extraction, fitting, uses[entry.ids] > 1, folder.absolute(), matching)
        for entry in entries
    ]
    chosen = [_named(text, tasks, sheet) for text in dict.fromkeys(settings.only)] or tasks

    with _workers(settings, fitting.device) as workers:
        pending = _pending(chosen)
        failures = _done_by(workers, pending, "Quantifying")
        lines = [
            f"Runs: {len(pending) - len(failures)} quantified, {len(chosen) - len(pending)} already done, "
            f"{len(failures)} failed"
        ]
        matched = _match(tasks, chosen, failures, workers) if matching else _Matched([], {})
    lines, failures = lines + matched.lines, failures | matched.failures
    messages = [f"{name} failed: {cause}" for name, cause in failures.items()]
    if settings.only:
        return Outcome([*lines, "When all are done, run the command without --only to merge them."], messages)

    from o18jax.workflow.cohort.merge import Merging, merge

    done = [task for task in tasks if task.entry.name not in failures]
    results = {task.entry.name: task.path for task in done} | matched.results
    choices = Merging(
        comparisons, settings.normalise, settings.keep_contaminants, outputs, fitting.labelling.oxidation
    )
    lines += merge(entries, results, failures, matched.alignments, choices, folder)
    _remove_superseded(folder, done, matched)
    if not done:
        lines.append(f"The causes are in {folder / 'runs.tsv'}. Mend them, and run the command again.")
    else:
        lines += _describe_comparisons(folder)
        lines.append(closing_line(folder, outputs))
    return Outcome(lines, messages)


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
    begun = {path.name.partition(".")[0] for path in tasks[0].folder.glob("runs/*.h5")}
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
    transfers, path, library = plan_transfers(done)
    names = {task.entry.name for task in chosen}
    own = [transfer for transfer in transfers if transfer.entry.name in names]
    pending = [transfer for transfer in own if not transfer.is_done()]
    failed = _done_by(workers, pending, "Matching")
    line = (
        f"Matching: {len(pending) - len(failed)} matched, {len(own) - len(pending)} already done, "
        f"{len(names - failures.keys()) - len(own)} not aligned, {len(failed)} failed"
    )
    results = {transfer.entry.name: transfer.path for transfer in own if transfer.entry.name not in failed}
    return _Matched([line], failed, results, library.runs, path)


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


def _named(text: str, tasks: Sequence[Task], sheet: Path) -> Task:
    """By the run's name, or by its path from the sheet or from here."""
    places = {(sheet.parent / text).resolve(), Path(text).resolve()}
    found = [task for task in tasks if task.entry.run.resolve() in places] or [
        task for task in tasks if task.entry.name in (text, run_name(text))
    ]
    if len(found) != 1:
        listed = ", ".join(task.entry.name for task in tasks[:8]) + ", ..." * (len(tasks) > 8)
        raise InputError(f"--only {text}: {sheet} has no such run. Its runs are {listed}.")
    return found[0]


def _remove_superseded(folder: Path, done: Sequence[Task], matched: _Matched) -> None:
    """Removes the finished runs' older results and kept centroids. A user's files may lie beside them."""
    current = {
        path.name
        for path in (*(task.path for task in done), *matched.results.values(), matched.library)
        if path
    }
    stems = {file_stem(task.entry.name) for task in done}
    for path in folder.glob("runs/*"):
        found = _KEYED_FILE.fullmatch(path.name)
        if found and found["stem"] in (*stems, None) and path.name not in current:
            path.unlink(missing_ok=True)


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
