"""The cohort command: validate, run what is not yet done, merge."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError
from o18jax.data.settings import ExtractSettings, FitSettings, check_count
from o18jax.data.sheet import Entry
from o18jax.engine.progress import announce, track
from o18jax.formats.files import PARTIAL, check_folder, run_name
from o18jax.formats.hdf5 import open_store
from o18jax.formats.sample_sheet import read_sample_sheet
from o18jax.workflow.cohort.task import Task, file_stem, perform
from o18jax.workflow.cohort.workers import run_locally, run_on_dask, visible_gpus
from o18jax.workflow.jobs import check_named_device


@dataclass(frozen=True, kw_only=True)
class CohortSettings:
    ids: Path | None = None
    compare: Sequence[str] = ()
    normalise: bool = True
    keep_contaminants: bool = False
    mztab: bool = False
    workers: int | None = None
    scheduler: str | None = None
    only: Sequence[str] = ()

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


def cohort_job(
    sheet: Path, folder: Path, settings: CohortSettings, extraction: ExtractSettings, fitting: FitSettings
) -> Outcome:
    mixtures = not fitting.labelling.oxidation
    entries = read_sample_sheet(sheet, settings.ids.absolute() if settings.ids else None, mixtures)
    comparisons = [_comparison(text, entries, sheet, mixtures) for text in dict.fromkeys(settings.compare)]
    check_folder(folder)
    if not settings.scheduler:
        check_named_device(fitting.device)
    extraction = extraction.for_fitting(fitting)
    uses = Counter(entry.ids for entry in entries)
    tasks = [Task.plan(entry, extraction, fitting, uses[entry.ids] > 1, folder) for entry in entries]
    chosen = [_named(text, tasks, sheet) for text in dict.fromkeys(settings.only)] or tasks
    pending = [task for task in chosen if not task.is_done()]

    announce(f"Quantifying {len(pending)} runs")
    if settings.scheduler:
        outcomes = run_on_dask(pending, settings.scheduler)
    elif not pending or (settings.only and not settings.workers):  # a mere merge need not load JAX
        outcomes = ((task, perform(task)) for task in pending)
    else:
        outcomes = run_locally(pending, settings.workers, visible_gpus(fitting.device))
    found = {task.entry.name: failure for task, failure in track(outcomes, len(pending)) if failure}
    failures = {task.entry.name: found[task.entry.name] for task in chosen if task.entry.name in found}
    lines = [
        f"Runs: {len(pending) - len(failures)} quantified, {len(chosen) - len(pending)} already done, "
        f"{len(failures)} failed"
    ]
    messages = [f"{name} failed: {cause}" for name, cause in failures.items()]
    if settings.only:
        return Outcome([*lines, "When all are done, run the command without --only to merge them."], messages)

    from o18jax.workflow.cohort.merge import Merging, merge

    choices = Merging(comparisons, settings.normalise, settings.keep_contaminants, settings.mztab)
    lines += merge(tasks, failures, choices, folder)
    _remove_superseded(folder, [task for task in tasks if task.entry.name not in failures])
    if len(failures) == len(tasks):
        return Outcome(
            [*lines, f"The causes are in {folder / 'runs.tsv'}. Mend them, and run the command again."],
            messages,
        )
    return Outcome(
        [
            *lines,
            *_describe_comparisons(folder),
            f"Results are in {folder}. Open {folder / 'report.html'} to judge them.",
        ],
        messages,
    )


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


def _remove_superseded(folder: Path, done: Sequence[Task]) -> None:
    """Older results of the finished runs, and what a killed job left half-written."""
    current = {file_stem(task.entry.name): task.path.name for task in done}
    for path in (folder / "runs").glob("*.h5*"):
        if current.get(path.name.lstrip(".").partition(".")[0], path.name) != path.name:
            path.unlink(missing_ok=True)
    for path in folder.glob(f".*{PARTIAL}"):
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
