"""A cohort's table of runs, and the notes on what it says."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.errors import listed
from o18jax.data.notes import Note
from o18jax.data.sheet import BATCH, Entry
from o18jax.data.tables import Table, take_rows, text_column
from o18jax.summary.run_checks import RunFigures
from o18jax.workflow.cohort.plan import CohortPlan

_FIGURES = (
    *("ions", "ok", "median_ratio", "incorporation"),
    *("mass_offset", "tolerance", "peak_width", "normalisation"),
)
_OF_MEDIUM = ("medium_ok", "medium_median_ratio", "medium_normalisation")
_OF_A_TAG = ("enrichment", "conversion", "deuterium_lead")


class MergedRun(NamedTuple):
    figures: Mapping[str, RunFigures]  # by the channel that is measured against the light one
    learnt: Mapping[str, Any]  # by extraction, as the run's provenance stores it
    calibration: Calibration
    shifts: Mapping[str, float]  # by channel: the log2 ratio that normalisation took off

    def figure(self, name: str) -> float:
        """The value for a column of runs.tsv, or NaN if the run has none."""
        channel, name = ("medium" if name in _OF_MEDIUM else "heavy"), name.removeprefix("medium_")
        known = {**vars(self.calibration), **self.learnt, **self.figures[channel]._asdict()}
        return float((known | {"normalisation": 2 ** self.shifts[channel]}).get(name, np.nan))


def runs_table(
    plan: CohortPlan,
    failures: Mapping[str, str],
    merged: Mapping[str, MergedRun],
    alignments: Table,
    problems: Iterable[tuple[str, str]],
) -> Table:
    """The table runs.tsv.

    `alignments` is empty without matching, and `problems` are pairs of run and warning.
    """
    entries, names = plan.entries, [entry.name for entry in plan.entries]

    def of_channels(*columns: str) -> Table:
        return {name: text_column(getattr(entry.channels, name) for entry in entries) for name in columns}

    def figures(*columns: str) -> Table:
        return {
            name: np.array([merged[run].figure(name) if run in merged else np.nan for run in names])
            for name in columns
        }

    table = {
        "run": text_column(names),
        "status": text_column("failed" if name in failures else "ok" for name in names),
        "message": text_column(failures.get(name, "").partition("\n")[0] for name in names),
        "sample": text_column(entry.sample for entry in entries),
    }
    table |= of_channels("light", "heavy") | figures(*_FIGURES) | of_channels("light_source", "heavy_source")
    table["fraction"] = text_column(entry.fraction for entry in entries)
    if alignments:
        table["transferred"] = np.nan_to_num(figures("transferred")["transferred"]).astype(int)
        table |= _alignment_columns(table, alignments)
    warnings = defaultdict[str, list[str]](list)
    for run, problem in problems:
        warnings[run].append(problem)
    denominator = text_column(plan.denominators[entry.sample] for entry in entries)
    table |= of_channels("light_subject", "heavy_subject") | {
        BATCH: text_column(map(_batch, entries)),
        "enzyme": text_column(plan.fitting_of(entry).enzyme for entry in entries),
        "swapped": denominator == "heavy",
        **figures("signal"),
        "warning": text_column("; ".join(warnings[name]) for name in names),
    }
    if "medium" in plan.fitting.labelling.channels:
        table |= of_channels("medium", "medium_source", "medium_subject") | figures(*_OF_MEDIUM)
        table["denominator"] = denominator
    return table | {name: column for name, column in figures(*_OF_A_TAG).items() if np.isfinite(column).any()}


def _batch(entry: Entry) -> str:
    levels = (level for own in entry.channels.covariates if own.name == BATCH for level in own.values)
    return "+".join(map(str, dict.fromkeys(levels)))


def _alignment_columns(runs: Table, alignments: Table) -> Table:
    row = {name: number for number, name in enumerate(alignments["run"].tolist())}
    rows = np.array([row.get(name, -1) for name in runs["run"].tolist()])
    problems = np.where(rows >= 0, alignments["problem"][rows], "")
    aligned = (rows >= 0) & (problems == "")
    return {
        "message": np.where(problems != "", "No transfers: " + problems + ".", runs["message"]),
        "anchors": np.where(aligned, alignments["anchors"][rows], np.nan),
        "alignment_sd": np.where(aligned, alignments["sd"][rows], np.nan),
    }


def alignment_curves(alignments: Table) -> Table:
    aligned = take_rows(alignments, alignments["problem"] == "")
    points = {name: aligned[name].ravel() for name in ("consensus", "time")}
    return {"run": aligned["run"].repeat(aligned["time"].shape[1])} | points


def describe_problems(runs: Table) -> list[Note]:
    """A warning for each run that may have to be repeated."""
    marked = [(run, warning) for run, warning in zip(runs["run"], runs["warning"], strict=True) if warning]
    notes = [Note.warning(f"{run}: {warning}.") for run, warning in marked[:8]]
    if others := [run for run, _ in marked[8:]]:
        notes.append(Note.warning(f"runs.tsv also has warnings on {listed(others)}."))
    return notes


def describe_matching(plan: CohortPlan, merged: Mapping[str, MergedRun], alignments: Table) -> list[Note]:
    if not alignments:
        return []
    gained, tried = (
        sum(run.learnt.get(name, 0) for run in merged.values()) for name in ("transferred", "candidates")
    )
    notes = [
        Note(f"Transfers at q <= 0.01: {gained:,} of the {tried:,} ions that only other runs identified.")
    ]
    if alone := int((alignments["problem"] != "").sum()):
        notes.append(
            Note.warning(f"{alone} runs could not be aligned, and got no transfers. runs.tsv says why.")
        )
    if len(plan.samples) < len(plan.entries) and not any(entry.fraction for entry in plan.entries):
        advice = "If they are fractions, number them in a column fraction."
        notes.append(Note(f"Some samples have several runs. {advice}"))
    return notes
