"""Checks a cohort's sheet and flags against each other, before any work starts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from o18jax.data.errors import InputError, listed
from o18jax.data.settings import ExtractSettings, FitSettings, check_count
from o18jax.data.sheet import Entry
from o18jax.formats.files import run_name
from o18jax.formats.output.folder import RUNS_FOLDER
from o18jax.formats.sample_sheet import read_sample_sheet
from o18jax.summary.design import Design
from o18jax.workflow.cohort.work_files import stored_results_of
from o18jax.workflow.outputs import chosen_outputs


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


@dataclass(frozen=True, kw_only=True)
class CohortPlan:
    """A cohort whose sheet and flags are known to be sound."""

    sheet: Path
    output: Path
    lists: dict[Entry, tuple[Path, ...]]  # every run of the sheet, in order, with its identifications
    chosen: set[Entry]  # the runs that this job quantifies: those of --only, or else all
    comparisons: list[tuple[str, str]]  # pairs of conditions
    outputs: tuple[str, ...]
    settings: CohortSettings
    extraction: ExtractSettings
    fitting: FitSettings

    @property
    def entries(self) -> list[Entry]:
        return list(self.lists)

    @property
    def oxidation(self) -> bool:
        """Whether each run holds one specimen, whose oxidised shares are compared, not a mixture."""
        return self.fitting.labelling.oxidation


def plan_cohort(
    sheet: Path,
    output: Path,
    settings: CohortSettings,
    extraction: ExtractSettings,
    fitting: FitSettings,
    relative_to: Path | None = None,
) -> CohortPlan:
    """Reads the sheet, whose paths are relative to its own folder unless `relative_to` names another."""
    mixtures = not fitting.labelling.oxidation
    entries = read_sample_sheet(
        sheet, mixtures, relative_to, lambda run: bool(stored_results_of(run, output))
    )
    for_all = tuple(dict.fromkeys(file.absolute() for file in settings.ids))
    lists = {entry: (entry.ids,) if entry.ids else for_all for entry in entries}
    if settings.match_between_runs and (extraction.replicates or not any(lists.values())):
        raise InputError(
            "--match-between-runs needs LC-MS runs with identifications. Give those, or leave it out."
        )
    if (output / RUNS_FOLDER).is_file():
        raise InputError(f"{output / RUNS_FOLDER}: this file is in the way of a cohort's folder. Move it.")
    return CohortPlan(
        sheet=sheet,
        output=output,
        lists=lists,
        chosen={_named(text, entries, sheet) for text in settings.only} or set(entries),
        comparisons=[_comparison(text, entries, sheet, mixtures) for text in dict.fromkeys(settings.compare)],
        outputs=chosen_outputs(settings.write, settings.mztab),
        settings=settings,
        # The workers that read have no GPU, and extract on whatever they have.
        extraction=replace(
            extraction.for_fitting(fitting), device="cpu" if fitting.device == "cpu" else "auto"
        ),
        fitting=fitting,
    )


def _comparison(text: str, entries: Sequence[Entry], sheet: Path, mixtures: bool) -> tuple[str, str]:
    """The two conditions that `--compare A/B` names. A condition may itself hold a slash."""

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
