"""Checks a cohort's sheet and flags against each other, before any work starts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from o18jax.data.errors import InputError, listed
from o18jax.data.notes import Note
from o18jax.data.settings import ExtractSettings, FitSettings, check_count
from o18jax.data.sheet import Entry, Samples, pooled_reference
from o18jax.data.summary_rules import SummaryRules, SummarySettings
from o18jax.formats.files import run_name
from o18jax.formats.hdf5 import stored_kind
from o18jax.formats.output.folder import RUNS_FOLDER
from o18jax.formats.sample_sheet import read_sample_sheet
from o18jax.summary.contrasts import Contrast, parse_contrast
from o18jax.summary.design import Design, covariate_names, without_covariates
from o18jax.summary.matrix import denominators
from o18jax.summary.shares import as_mixtures
from o18jax.workflow.cohort.work_files import stored_results_of
from o18jax.workflow.outputs import chosen_outputs
from o18jax.workflow.summarising import read_rules


@dataclass(frozen=True, kw_only=True)
class CohortSettings:
    ids: Sequence[Path] = ()  # for the runs that name none in the sheet
    compare: Sequence[str] = ()
    adjust: Sequence[str] = ()
    enzyme: str | None = None  # if the user named one, which then goes before the sheet's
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
    comparisons: list[Contrast]
    outputs: tuple[str, ...]
    settings: CohortSettings
    extraction: ExtractSettings
    fitting: FitSettings
    rules: SummaryRules
    notes: list[Note]  # on reading the sheet

    @property
    def entries(self) -> list[Entry]:
        return list(self.lists)

    @property
    def has_mixtures(self) -> bool:
        """Whether each run holds a mixture. Otherwise it holds one specimen, whose shares are compared."""
        return not self.fitting.labelling.readout.is_share

    @cached_property
    def samples(self) -> Samples:
        return {entry.sample: entry.channels for entry in self.entries}

    @cached_property
    def design(self) -> Samples:
        """The samples as the tests take them."""
        return self.samples if self.has_mixtures else as_mixtures(self.samples)

    @cached_property
    def denominators(self) -> dict[str, str]:
        return denominators(self.samples, self.comparisons)

    def fitting_of(self, entry: Entry) -> FitSettings:
        """The settings of one run's fit, which has the sheet's enzyme unless the user named one."""
        return replace(self.fitting, enzyme=self.settings.enzyme or entry.enzyme or self.fitting.enzyme)


def plan_cohort(
    sheet: Path,
    output: Path,
    settings: CohortSettings,
    extraction: ExtractSettings,
    fitting: FitSettings,
    summary: SummarySettings,
    relative_to: Path | None = None,
) -> CohortPlan:
    """Reads the sheet, whose paths are relative to its own folder unless `relative_to` names another."""
    mixtures = not fitting.labelling.readout.is_share
    read = read_sample_sheet(
        sheet,
        fitting.labelling,
        relative_to,
        lambda run: bool(stored_results_of(run, output)),
        adjusted=list(dict.fromkeys(settings.adjust)),
        compared={name.strip() for text in settings.compare for name in re.split(r"[/+()]", text)},
    )
    entries, notes = read.entries, read.notes
    if overruled := sorted({entry.enzyme for entry in entries if settings.enzyme} - {"", settings.enzyme}):
        notes.append(Note(f"--enzyme {settings.enzyme} goes before the sheet's {' and '.join(overruled)}."))
    samples = {entry.sample: entry.channels for entry in entries}
    contrasts = [_contrast(text, samples, sheet, mixtures) for text in settings.compare]
    for_all = tuple(dict.fromkeys(file.absolute() for file in settings.ids))
    lists = {entry: (entry.ids,) if entry.ids else for_all for entry in entries}
    if settings.match_between_runs and (extraction.replicates or not any(lists.values())):
        raise InputError(
            "--match-between-runs needs LC-MS runs with identifications. Give those, or leave it out."
        )
    for entry in (entry for entry in entries if lists[entry] or settings.match_between_runs):
        if stored_kind(entry.run):
            raise InputError(
                f"{entry.run}: it holds clusters, not spectra, so it takes no identifications and cannot be "
                "matched. Name the run's spectra instead, or leave out its ids and --match-between-runs."
            )
    if (output / RUNS_FOLDER).is_file():
        raise InputError(f"{output / RUNS_FOLDER}: this file is in the way of a cohort's folder. Move it.")
    return CohortPlan(
        sheet=sheet,
        output=output,
        lists=lists,
        chosen={_named(text, entries, sheet) for text in settings.only} or set(entries),
        comparisons=list(dict.fromkeys(contrasts)),
        outputs=chosen_outputs(settings.write, settings.mztab),
        settings=settings,
        extraction=extraction.for_fitting(fitting),
        fitting=fitting,
        rules=read_rules(summary, fitting, [entry.name for entry in entries]),
        notes=notes,
    )


def _contrast(text: str, samples: Samples, sheet: Path, mixtures: bool) -> Contrast:
    conditions = {condition for channels in samples.values() for condition in channels.conditions}
    contrast = parse_contrast(text, conditions, pooled_reference(samples))
    if (
        mixtures
        and not Design.of(without_covariates(samples, covariate_names(samples)), contrast).is_estimable
    ):
        raise InputError(
            f"--compare {text}: no mixture or common reference in {sheet} links these conditions. Choose "
            "others."
        )
    return contrast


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
