"""The lines that a job prints at its end, which are read back from the files that it wrote."""

from collections.abc import Collection, Iterable
from pathlib import Path

from o18jax.chemistry.label import DEFAULT_LABEL
from o18jax.data.notes import Note, Severity
from o18jax.data.settings import FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Table, take_rows
from o18jax.formats.hdf5 import Store, open_store
from o18jax.formats.output.folder import OutputFolder
from o18jax.report import answers
from o18jax.report.findings import FINDING_Q, comparisons_in, describe_findings, sorted_tests
from o18jax.report.overview import describe_extraction, describe_statuses
from o18jax.report.wording import Level, Wording
from o18jax.summary.comparisons import Untested
from o18jax.workflow.claims import describe_leftovers
from o18jax.workflow.reporting import status_counts, tally_of
from o18jax.workflow.summarising import SUMMARY_NOTES

_MOST_LINES = 8  # of each kind


def describe_results(folder: OutputFolder, outputs: Collection[str]) -> list[Note]:
    """The summary of `quantify` or `fit`."""
    with open_store(folder.path / "results.h5", "results") as store:
        tally = tally_of(store)
        settings, labelling = tally.settings, answers.labelling(tally)
        notes = _on_extraction(store) + list(map(Note.from_line, store.provenance.get(SUMMARY_NOTES, [])))
        severity = Severity.WARNING if labelling.tone == "bad" else Severity.INFO
        notes += [_on_model(settings), Note(f"{labelling.headline} {labelling.detail}".strip(), severity)]
        notes += _on_label(store)
        notes += map(Note, filter(None, [answers.weak_peaks(store.calibration.values())]))
        notes += [Note(f"Ions: {describe_statuses(tally.ion_counts)}"), *_on_commonest_problem(tally)]
        for table, counts in (("Proteins", tally.protein_counts), ("Sites", status_counts(store, "sites"))):
            if counts:
                notes.append(Note(f"{table}: {describe_statuses(counts)}"))
        notes += _on_medium(store) + _on_disagreement(tally)
    return [*notes, *describe_leftovers(folder), where_to_look(folder.path, outputs)]


def describe_clusters(path: Path) -> list[Note]:
    """The summary of `extract`."""
    with open_store(path, "clusters") as store:
        written = f"Wrote {store.rows('clusters/ions'):,} clusters to {path}."
        return [*_on_extraction(store), Note(f"{written} Next: o18jax fit {path} -o results")]


def describe_comparisons(folder: Path) -> list[Note]:
    """One line for each of a cohort's comparisons, which counts its findings and names the strongest."""
    with open_store(folder / "results.h5", "results") as store:
        tally = tally_of(store)
        notes = _on_disagreement(tally)
        for level in reversed(tally.words.levels):
            notes += _findings(store.table(level.tests), level, tally.words)
    return notes


def _findings(stored: Table, level: Level, words: Wording) -> list[Note]:
    tests, notes = sorted_tests(stored, level, words), []
    for name in comparisons_in(stored):
        own = take_rows(tests, tests["comparison"] == name)
        line = f"{name}: {describe_findings(own, name, level)}"
        if (own["reason"] == Untested.NO_REPLICATE).any() and not (own["q"] >= 0).any():
            line += f" A test needs biological replicates of a {level.noun}."
        if bounds := ((own["q"] < FINDING_Q) & (own["bound"] != "")).sum():
            line += f" For {bounds} of them, a channel is empty and log2_ratio is a bound."
        notes.append(Note(line))
    return notes


def _on_commonest_problem(tally: answers.Tally) -> list[Note]:
    """What the commonest status beside `ok` means, if a fifth of the ions have it."""
    problems = [
        (count, status) for status in Status if status != Status.OK and (count := tally.ion_counts[status])
    ]
    count, status = max(problems, default=(0, Status.OK))
    if not count or 5 * count < tally.ion_counts.total():
        return []
    return [Note(f"What {status} means: {tally.words.meanings[status]}")]


def _on_disagreement(tally: answers.Tally) -> list[Note]:
    return [Note.warning(text[0].lower() + text[1:])] if (text := answers.disagreement(tally)) else []


def where_to_look(folder: Path, outputs: Collection[str]) -> Note:
    if "report" in outputs:
        return Note(f"Results are in {folder}. Open {folder / 'report.html'} to judge them.")
    return Note(f"Results are in {folder}. `o18jax report {folder}` draws their report.")


def _on_model(settings: FitSettings) -> Note:
    label = settings.labelling
    parts = [f"Model: {settings.model}"] + [f"label {label.name}"] * (label.name != DEFAULT_LABEL)
    if not label.why_not_purity():
        parts.append(f"purity {settings.purity or 'not given'}")
    return Note(", ".join(parts))


def _on_medium(store: Store) -> list[Note]:
    """The statuses of medium/light, where there is such a channel."""
    return [
        Note(f"{table.capitalize()}, medium/light: {describe_statuses(counts)}")
        for table in ("ions", "proteins")
        if "medium_status" in store.columns(table)
        and (counts := status_counts(store, table, "medium_status"))
    ]


def _on_label(store: Store) -> list[Note]:
    """What was learnt of the label in each run."""
    runs = store.calibration
    notes = [(run, Note(line)) for run, learnt in runs.items() for line in learnt.describe_label()]
    return shortened(note.about(run) if len(runs) > 1 else note for run, note in notes)


def _on_extraction(store: Store) -> list[Note]:
    stored = map(Note.from_line, store.provenance["notes"])
    return shortened(stored) + shortened(map(Note, describe_extraction(store.provenance)))


def shortened(notes: Iterable[Note]) -> list[Note]:
    """The first few of many similar notes, with the warnings among them."""
    notes = list(notes)
    if len(notes) > _MOST_LINES + 1:
        notes.sort(key=lambda note: note.severity != Severity.WARNING)
    more = len(notes) - _MOST_LINES
    return [*notes[:_MOST_LINES], Note(f"... and {more} more such lines")] if more > 1 else notes
