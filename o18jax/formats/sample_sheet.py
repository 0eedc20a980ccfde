"""The plain sample sheet and SDRF. Every fault of a sheet is reported at once, before any work starts."""

import re
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

from o18jax.chemistry.label import DEFAULT_LABEL, Label
from o18jax.chemistry.label_table import LABELS
from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.data.sheet import Channels, Entry, holds_only_a_pool
from o18jax.formats.files import run_name
from o18jax.formats.sheets import plain, sdrf
from o18jax.formats.sheets.rows import (
    Fault,
    Row,
    beside_reference,
    in_one_spelling,
    with_typed_covariates,
    without_subjects_of_pools,
)
from o18jax.formats.table import Sheet, header_names

_CONVERTED = (".mzML", ".mzML.gz", ".mzXML", ".mzXML.gz")
_MOST_SHOWN = 20


@dataclass(frozen=True)
class SampleSheet:
    entries: list[Entry]  # sorted by sample and name, so that nothing depends on the order of the rows
    notes: list[Note]  # what was ignored or inferred

    def __iter__(self) -> Iterator[Entry]:
        return iter(self.entries)


def read_sample_sheet(
    path: Path,
    label: Label = LABELS[DEFAULT_LABEL],
    folder: Path | None = None,
    has_results: Callable[[str], bool] = lambda _: False,
    *,
    adjusted: Sequence[str] = (),
    compared: Collection[str] = (),
) -> SampleSheet:
    """The sheet's runs, with their batch and the `adjusted` columns as covariates.

    Its paths are relative to `folder`, which by default is its own. The files of a run may be missing if
    `has_results` is true of its name. If the label measures a share, each run holds one specimen.
    `compared` are the names in `--compare`. A sheet that is to be tested must tell its replicates clearly.
    """
    relative, folder = "it" if folder is None else folder, folder or path.absolute().parent
    known = chain(*plain.MIXED.values(), *plain.UNMIXED.values(), *sdrf.FIELDS.values())
    reader = sdrf if "commentdatafile" in header_names(path, known) else plain
    sheet, rows, faults, notes, ignored = reader.read(path, label, adjusted)
    mixtures = not label.readout.is_share
    entries = list[Entry]()
    if rows:
        rows, on_spelling = in_one_spelling(rows, compared)
        rows, of_covariates = with_typed_covariates(beside_reference(without_subjects_of_pools(rows)))
        entries, of_runs = _entries(rows, sheet, folder, has_results)
        faults += (
            of_covariates
            + of_runs
            + _faults_of_samples(rows, sheet, mixtures)
            + _faults_of_specimens(rows, sheet)
        )
        notes += on_spelling
        if repeats := _unassigned_repeats(rows, sheet):
            first = rows[0]
            if (
                compared
                and first.sample is None
                and not any(first.channels.sources + first.channels.subjects)
            ):
                faults.append(repeats)
            notes.append(Note.warning(repeats[1]))
    if faults:
        listed = [f"line {sheet.lines[row]}: {fault}" for row, fault in sorted(set(faults))[:_MOST_SHOWN]]
        listed += [f"and {len(faults) - _MOST_SHOWN} more"] * (len(faults) > _MOST_SHOWN)
        raise InputError(
            f"{path}: correct the sheet; paths are relative to {relative}.\n  " + "\n  ".join(listed)
        )
    if ignored:
        notes.append(
            Note(f"ignored the columns {', '.join(ignored)}. --adjust COLUMN allows for one in the tests")
        )
    entries.sort(key=lambda entry: (_natural(entry.sample), _natural(entry.name)))
    return SampleSheet(entries, [note.about(path.name) for note in notes])


def _entries(
    rows: Sequence[Row], sheet: Sheet, folder: Path, has_results: Callable[[str], bool]
) -> tuple[list[Entry], list[Fault]]:
    """Names each run and finds its files."""
    entries, faults, seen = [], [], dict[Path, int]()
    stems = Counter(run_name(row.run).casefold() for row in rows)
    for place, run, ids, sample, channels, fraction, enzyme in rows:
        name = run_name(run) if stems[run_name(run).casefold()] == 1 else run.replace("\\", "/")
        files = _locate(folder, run, converted=True), _locate(folder, ids) if ids else None
        missing = [file for file in files if file and not _exists(file)]
        if not run:
            faults.append((place, "run is empty"))
        elif missing and not has_results(name):
            faults += [(place, f"there is no file {file}") for file in missing]
        elif (first := seen.setdefault(files[0].resolve(), place)) != place:
            faults.append((place, f"{run} is already listed on line {sheet.lines[first]}"))
        entries.append(Entry(name, *files, sample or name, channels, fraction, enzyme))
    return entries, faults


def _faults_of_samples(rows: Sequence[Row], sheet: Sheet, mixtures: bool) -> list[Fault]:
    """The rows that leave a sample or its conditions open, or describe it otherwise than an earlier row."""
    faults, first = [], dict[str, Row]()
    for row in rows:
        conditions = dict(zip(row.channels.names, row.channels.conditions, strict=True))
        needed = {"sample": row.sample} | (conditions if mixtures else {"condition": row.channels.light})
        faults += [(row.place, f"{column} is empty") for column, text in needed.items() if text == ""]
        if row.sample and (earlier := first.setdefault(row.sample, row)).channels != row.channels:
            what, advice = _difference(earlier.channels, row.channels, mixtures)
            faults.append(
                (row.place, f"sample {row.sample} had {what} on line {sheet.lines[earlier.place]}; {advice}")
            )
    return faults


def _difference(earlier: Channels, later: Channels, mixtures: bool) -> tuple[str, str]:
    """What differs between two rows of one sample, and how to mend that."""
    if earlier.conditions != later.conditions:
        return (
            "other conditions",
            "a label swap is a sample of its own" if mixtures else "a sample has one condition",
        )
    if earlier.sources != later.sources or earlier.subjects != later.subjects:
        what = "other sources" if earlier.sources != later.sources else "other subjects"
        return what, "another mixture is a sample of its own"
    name = next(own.name for own in later.covariates if own not in earlier.covariates)
    return (
        f"another {name}",
        "a sample's runs are pooled, so give them one value, or make them separate samples",
    )


def _faults_of_specimens(rows: Sequence[Row], sheet: Sheet) -> list[Fault]:
    """The rows that give a specimen a second condition or subject, or name none although others do."""
    has_sources = any(any(row.channels.sources) for row in rows)
    with_subjects = {
        name
        for row in rows
        for name, own in zip(row.channels.conditions, row.channels.subjects, strict=True)
        if own
    }
    faults, first = [], dict[str, tuple[str, str, int]]()
    for place, held in ((row.place, row.channels) for row in rows):
        for channel, condition, source, subject in zip(
            held.names, held.conditions, held.sources, held.subjects, strict=True
        ):
            is_needed = condition in with_subjects or not (any(held.subjects) or holds_only_a_pool(held))
            if with_subjects and not subject and is_needed:
                faults.append((place, "the subject is empty; name that of every sample, or of none"))
            if has_sources and not source:
                faults.append(
                    (place, f"{channel}_source is empty; name the specimen of every channel, or of none")
                )
            elif source:
                earlier, owner, row = first.setdefault(source, (condition, subject, place))
                if condition != earlier:
                    cause = (
                        f"the source {source} is {condition} here, but {earlier} on line {sheet.lines[row]}"
                    )
                    advice = (
                        "a specimen has one condition. To pair one patient's specimens, use a column subject"
                    )
                    faults.append((place, f"{cause}; {advice}"))
                elif subject != owner:
                    faults.append(
                        (
                            place,
                            f"the source {source} is from {subject} here, but from {owner} on line "
                            f"{sheet.lines[row]}",
                        )
                    )
    return faults


def _unassigned_repeats(rows: Sequence[Row], sheet: Sheet) -> Fault | None:
    """The first fraction or technical replicate that would pass for a biological replicate, or None."""
    samples = [row.sample for row in rows if row.sample]
    specimens = {frozenset(row.channels.specimens(str(row.place))) for row in rows}
    if len(set(samples)) < len(samples) or len(specimens) < len(rows):
        return None
    for field in ("fraction", "injection"):
        cells = sheet.text(field)
        if other := next((row for row, cell in enumerate(cells) if cell != cells[0]), None):
            cause = (
                f"there is a column {sheet.headers[field]}, but nothing says which runs are of one mixture"
            )
            advice = "Add a column sample with one name for them, or in SDRF give them one source name"
            return other, f"{cause}, so each would count as a biological replicate. {advice}"
    return None


def _natural(name: str) -> tuple[str, str]:
    """A key by which mix2 comes before mix10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name


def _exists(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _locate(folder: Path, text: str, converted: bool = False) -> Path:
    """The path that a cell names. With `converted`, an mz(X)ML beside a vendor's file takes its place."""
    written = folder / text
    path = written if _exists(written) else folder / text.replace("\\", "/")
    if converted and path.suffix.lower() in (".raw", ".d", ".wiff", ""):
        return next((other for end in _CONVERTED if _exists(other := path.parent / (path.stem + end))), path)
    return path
