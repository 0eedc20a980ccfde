"""SDRF for proteomics, which has a row for each channel of each file."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from o18jax.chemistry.label import Label
from o18jax.data.errors import InputError, listed
from o18jax.data.notes import Note
from o18jax.data.sheet import BATCH, Channels, Covariate
from o18jax.formats.sheets.rows import Fault, Reading, Row, enzyme_named
from o18jax.formats.table import Sheet, plain_name, read_sheet

_FACTOR, _ENZYME = "factorvalue", "commentcleavageagentdetails"


def _in_any_section(*names: str) -> tuple[str, ...]:
    return tuple(section + name for name in names for section in ("characteristics", "comment", _FACTOR, ""))


FIELDS = {
    "source name": ("sourcename",),
    "comment[data file]": ("commentdatafile",),
    "comment[label]": ("commentlabel",),
    "ids": ("commentidentificationfile", "commentids", "ids"),
    "fraction": _in_any_section("fractionidentifier"),
    "replicate": _in_any_section("biologicalreplicate"),
    "injection": _in_any_section("technicalreplicate"),
    "subject": _in_any_section("individual", "subject", "patient"),
    BATCH: _in_any_section("batch", "samplepreparationbatch", "lcbatch"),
}
_NO_CONDITIONS = {f"{_FACTOR}label", *(name for names in FIELDS.values() for name in names)}
_CHANNEL_WORDS = {
    "light": r"(?i)light|16O|O16",
    "medium": r"(?i)medium|intermediate",
    "heavy": r"(?i)heavy|18O|O18",
}
_METHODS = re.compile(r"(?i)silac|dimethyl|mtraq|1[68]O")
_NAME = re.compile(r"(?i)(?:^|;)\s*NT\s*=([^;]*)")
_UNKNOWN = ("not available", "not applicable", "pooled", "anonymized")


class _Channel(NamedTuple):
    """What one row says of the specimen in its channel."""

    condition: str
    source: str
    subject: str
    covariates: dict[str, str]


def read(path: Path, label: Label, adjusted: Sequence[str]) -> Reading:
    mixtures = not label.readout.is_share
    # The space keeps these fields apart from ours.
    further = {f" {name}": _in_any_section(plain_name(name)) for name in adjusted}
    sheet = read_sheet(
        path, FIELDS | further, "an SDRF file", also=lambda name: name.startswith((_FACTOR, _ENZYME))
    )
    sheet.require("an SDRF file", "source name", *["comment[label]"] * mixtures)
    covariates = {BATCH: _known(sheet, BATCH)} if any(_known(sheet, BATCH)) else {}
    for name in adjusted:
        if f" {name}" not in sheet:
            raise InputError(f"--adjust {name}: {path} has no such column, nor characteristics[{name}].")
        if sheet.headers[f" {name}"] not in (sheet.headers.get(BATCH), sheet.headers.get("subject")):
            covariates[name] = _known(sheet, f" {name}")
    conditions, subjects = (
        _conditions(sheet, {alias for own in further.values() for alias in own}),
        _known(sheet, "subject"),
    )
    sources, notes = _specimens(sheet, conditions, subjects)
    if any(subjects):  # a specimen of an unknown individual is one of its own, unless it is a pool
        everywhere = {
            name
            for name in set(conditions)
            if len(label.channels) * conditions.count(name) == len(sheet) and mixtures
        }
        pools = everywhere - {name for name, subject in zip(conditions, subjects, strict=True) if subject}
        described = zip(subjects, sources, conditions, strict=True)
        subjects = [subject or source * (condition not in pools) for subject, source, condition in described]
    channels = [
        _Channel(*own, {name: values[row] for name, values in covariates.items()})
        for row, own in enumerate(zip(conditions, sources, subjects, strict=True))
    ]
    runs, faults = _rows_by_file(sheet, label) if mixtures else (_single_rows(sheet, channels), [])
    enzymes = _enzymes(sheet)
    if None in enzymes:
        notes.append(
            Note.warning("its cleavage agent is not known here, so --enzyme decides which ends are labelled")
        )
    files, ids, fractions = map(sheet.text, ("comment[data file]", "ids", "fraction"))
    rows = []
    for places in runs:
        own, place = [channels[row] for row in places], min(places)
        specimens = [channel.source for channel in own]
        held = Channels.of(
            [channel.condition for channel in own],
            specimens,
            [channel.subject for channel in own],
            (Covariate.of(name, [channel.covariates[name] for channel in own]) for name in covariates),
        )
        sample = "+".join(specimens) if mixtures else specimens[0]
        listed_ids = next((ids[row] for row in places if ids[row]), "")
        rows.append(
            Row(place, files[place], listed_ids, sample, held, fractions[place], enzymes[place] or "")
        )
    unused = [header for field, header in sheet.headers.items() if field.startswith(f"{_FACTOR}label")]
    return Reading(sheet, rows, faults, notes, [*sheet.ignored, *unused])


def _values(sheet: Sheet, field: str) -> list[str]:
    """A column's values in one spelling each, since SDRF ignores case, and may write `NT=name;AC=id`."""
    names = [found[1].strip() if (found := _NAME.search(cell)) else cell for cell in sheet.text(field)]
    spelling = {name.casefold(): name for name, _ in reversed(Counter(names).most_common())}
    return [spelling[name.casefold()] for name in names]


def _known(sheet: Sheet, field: str) -> list[str]:
    return ["" if value.casefold() in _UNKNOWN else value for value in _values(sheet, field)]


def _conditions(sheet: Sheet, adjusted: set[str]) -> list[str]:
    """Each row's condition: its factor values, or its source name if there are none."""
    fields = [field for field in sheet.cells if field.startswith(_FACTOR)]
    factors = [field for field in fields if field.partition(" ")[0] not in _NO_CONDITIONS | adjusted]
    columns = [_values(sheet, field) for field in factors or ["source name"]]
    return [" ".join(values) for values in zip(*columns, strict=True)]


def _specimens(sheet: Sheet, conditions: list[str], subjects: list[str]) -> tuple[list[str], list[Note]]:
    """Each row's specimen: its source name, unless the columns of replicates say otherwise."""
    sources, replicates = _values(sheet, "source name"), _known(sheet, "replicate")
    if not any(replicates):
        return sources, []
    notes, numbers = [], defaultdict[str, set[str]](set)
    for source, replicate in zip(sources, replicates, strict=True):
        numbers[source].add(replicate)
    if split := [source for source, own in numbers.items() if len(own) > 1]:
        notes.append(
            Note(f"each biological replicate of {listed(split)} is taken to be a specimen of its own")
        )
        sources = [
            f"{name} {own}" if name in split else name for name, own in zip(sources, replicates, strict=True)
        ]

    # Rows of one biological replicate may have names of their own, as long as they are measured differently.
    measurements = list(
        zip(*(_values(sheet, field) for field in ("injection", "fraction", "comment[label]")), strict=True)
    )
    alike = defaultdict[tuple[str, ...], list[int]](list)
    for row, key in enumerate(zip(conditions, subjects, replicates, strict=True)):
        alike[key].append(row)
    merged, doubtful = list[str](), list[str]()
    for (condition, _, replicate), rows in alike.items():
        if replicate and len(names := {sources[row] for row in rows}) > 1:
            if len({(measurements[row], sources[row]) for row in rows}) > len(
                {measurements[row] for row in rows}
            ):
                doubtful.append(f"{condition} {replicate}")
                continue
            merged.append(f"{condition} {replicate}")
            for row in rows:
                sources[row] = min(names)
    if merged:
        notes.append(Note(f"the source names of one biological replicate are one specimen: {listed(merged)}"))
    if doubtful:
        problem = (
            f"the source names and the biological replicates disagree: {listed(doubtful)} have several "
            "sources"
        )
        notes.append(
            Note.warning(f"{problem}, which are taken to be independent. If they are not, give them one name")
        )
    return sources, notes


def _enzymes(sheet: Sheet) -> list[str | None]:
    columns = [_known(sheet, field) for field in sheet.cells if field.startswith(_ENZYME)]
    return [enzyme_named(column[row] for column in columns) for row in range(len(sheet))]


def _single_rows(sheet: Sheet, channels: list[_Channel]) -> list[tuple[int, ...]]:
    """The row of each run, as both its channels, where files hold one specimen.

    Its other labels are skipped.
    """
    first = dict[tuple[str, ...], int]()
    for row, (file, ids) in enumerate(zip(sheet.text("comment[data file]"), sheet.text("ids"), strict=True)):
        first.setdefault((file, ids, *channels[row][:3]), row)
    return [(row, row) for row in first.values()]


def _rows_by_file(sheet: Sheet, label: Label) -> tuple[list[tuple[int, ...]], list[Fault]]:
    """The row of each channel of each file, and the faults of those rows."""
    files, faults = dict[str, dict[str, int]](), list[Fault]()
    labelled = zip(sheet.text("comment[data file]"), sheet.text("comment[label]"), strict=True)
    for row, (file, term) in enumerate(labelled):
        if not (channel := _channel_of(term, label)):
            known = " nor ".join(map(repr, label.reagents))
            faults.append((row, f"the label {term!r} is neither {known}, which --label {label.name} has"))
        elif files.setdefault(file, {}).setdefault(channel, row) != row:
            faults.append((row, f"{file} already has a {channel} row"))
    needed = "both a light and a heavy row"
    if "medium" in label.channels:
        needed = f"a light, a medium and a heavy row, since --label {label.name} has three channels"
    whole = []
    for file, rows in files.items():
        if len(rows) < len(label.channels):
            faults.append((min(rows.values()), f"{file} needs {needed}"))
        else:
            whole.append(tuple(rows[channel] for channel in label.channels))
    return whole, faults


def _channel_of(term: str, label: Label) -> str:
    """The channel that a term such as `DIMETHYL4` or `SILAC medium` names, or "" if the label lacks it."""
    name = found[1] if (found := _NAME.search(term)) else re.sub(r"(?i)\b(?:AC|TA)=[^;]*", "", term)
    for channel, reagent in zip(label.channels, label.reagents, strict=True):
        if plain_name(name) == plain_name(reagent):
            return channel
    methods = {method.casefold().replace("16", "18") for method in _METHODS.findall(name)}
    if methods - {label.method.casefold()}:
        return ""
    channel = next((own for own, pattern in _CHANNEL_WORDS.items() if re.search(pattern, name)), "")
    return channel if channel in label.channels else ""
