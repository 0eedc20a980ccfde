"""The plain sample sheet, with our names for its columns or those of MaxQuant, FragPipe and MSstats."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from o18jax.chemistry.label import ENZYMES, THREE_CHANNELS, Label
from o18jax.data.errors import InputError
from o18jax.data.notes import Note
from o18jax.data.sheet import BATCH, Channels, Covariate
from o18jax.formats.sheets.rows import Reading, Row, enzyme_named
from o18jax.formats.table import Sheet, plain_name, read_sheet

_SUBJECTS = ("subject", "subjectid", "patient", "patientid", "individual", "donor", "animal")
_REPLICATES = ("bioreplicate", "biologicalreplicate", "biorep")  # MSstats pairs the runs that share one
_SHARED = {
    "run": (
        *("run", "runfile", "spectra", "spectrumfile", "file", "filename", "mzml", "rawfile", "path"),
        *("spectrafilepath", "datafile", "name"),
    ),
    "ids": ("ids", "idsfile", "identifications", "identificationfile", "id", "idfile", "psms"),
    "sample": ("sample", "samplename", "sampleid", "mixture", "experiment", "experimentname"),
    "fraction": ("fraction", "fractionnumber", "fractionid", "fractionidentifier"),
    "subject": (*_SUBJECTS, *_REPLICATES),
    "injection": ("techreplicate", "technicalreplicate", "techrep", "techrepmixture"),
    BATCH: ("batch", "batchid", "batchnumber"),
    "enzyme": ("enzyme", "protease"),
}


def _of_channel(channel: str, *names: str) -> tuple[str, ...]:
    return tuple(spelling for name in names for spelling in (channel + name, name + channel))


MIXED = _SHARED | {
    "light": (*_of_channel("light", "", "condition"), "16o", "o16"),
    "medium": _of_channel("medium", "", "condition"),
    "heavy": (*_of_channel("heavy", "", "condition"), "18o", "o18"),
    **{f"{own}_source": _of_channel(own, "source", "sourcename", "specimen") for own in THREE_CHANNELS},
    **{f"{own}_subject": _of_channel(own, *_SUBJECTS, *_REPLICATES) for own in THREE_CHANNELS},
}
# Where each run holds one specimen, as with methionine, both channels are of its condition.
UNMIXED = _SHARED | {"condition": ("condition", "group"), "source": ("source", "sourcename", "specimen")}


def read(path: Path, label: Label, adjusted: Sequence[str]) -> Reading:
    mixtures, channels = not label.readout.is_share, label.channels
    fields = MIXED if mixtures else UNMIXED
    # With 18O, which never has a third channel, or as a covariate, such a column names the growth medium.
    if "medium" not in channels and (label.uses_18o or "medium" in map(plain_name, adjusted)):
        fields = {field: () if field.startswith("medium") else names for field, names in fields.items()}
    further = {  # the space keeps these fields apart from ours
        f"{channel} {name}": _of_channel(channel, plain_name(name))
        for name in adjusted
        for channel in ("", *channels)
    }
    sheet = read_sheet(path, fields | further, "a sample sheet")
    is_experiment = plain_name(sheet.headers.get("sample", "")).startswith("experiment")
    if (
        is_experiment and len(set(sheet.text("sample"))) == 1 and "fraction" not in sheet
    ):  # it names the study
        sheet = read_sheet(path, fields | further | {"sample": ()}, "a sample sheet")
    conditions, sources = channels, [f"{channel}_source" for channel in channels]
    if not mixtures:
        conditions, sources = ("condition", "condition"), ["source", "source"]
    _check_medium(sheet, label)
    sheet.require("a sample sheet", "run", *dict.fromkeys(conditions))
    subjects = [f"{channel}_subject" for channel in channels]
    if not any(field in sheet for field in subjects):
        subjects = ["subject"] * len(channels)
    elif "subject" in sheet:
        raise InputError(
            f"{path}: it has {sheet.headers['subject']} and a subject for each channel. Keep one."
        )
    columns = map(sheet.text, conditions), map(sheet.names, sources), map(sheet.names, subjects)
    held = list(
        map(Channels.of, *(zip(*own, strict=True) for own in columns), _covariates(sheet, adjusted, channels))
    )

    enzymes = [enzyme_named([text]) for text in sheet.text("enzyme")]
    advice = f"choose from {', '.join(ENZYMES)}"
    faults = [(row, f"the enzyme is not known; {advice}") for row, name in enumerate(enzymes) if name is None]
    runs, ids, fractions = map(sheet.text, ("run", "ids", "fraction"))
    samples, notes = _samples(sheet, held)
    rows = map(Row, range(len(sheet)), runs, ids, samples, held, fractions, (name or "" for name in enzymes))
    for field in ("sample", "subject"):
        if field in sheet and plain_name(sheet.headers[field]) != field:
            notes.append(Note(f"the column {sheet.headers[field]} is read as {field}"))
    return Reading(sheet, list(rows), faults, notes, list(sheet.ignored))


def _check_medium(sheet: Sheet, label: Label) -> None:
    """Refuses a sheet that describes another number of channels than the label has."""
    if "medium" in label.channels and "medium" not in sheet:
        raise InputError(
            f"{sheet.path}: the label {label.name} has three channels, but there is no column medium. Add "
            "it, with that channel's condition. If only two channels were used, name just those in --label."
        )
    described = [sheet.headers[field] for field in MIXED if field.startswith("medium") and field in sheet]
    if described and "medium" not in label.channels:
        raise InputError(
            f"{sheet.path}: the column {described[0]} describes a third channel, but the label "
            f"{label.name} has only light and heavy. Name three channels, as in --label dimethyl:28,32,36. "
            "If the column means something else, such as the growth medium, rename it."
        )


def _covariates(
    sheet: Sheet, adjusted: Sequence[str], channels: Sequence[str]
) -> list[tuple[Covariate, ...]]:
    """Each row's batch and adjusted columns. For `age`, each channel may have its own, as `light_age`."""
    sides = {BATCH: [BATCH] * len(channels)} if BATCH in sheet else {}
    for name in adjusted:
        whole, *parts = (f"{channel} {name}" for channel in ("", *channels))
        has_parts = all(field in sheet for field in parts)
        if whole not in sheet and not has_parts:
            others = ", ".join(sheet.ignored) or "none"
            raise InputError(
                f"--adjust {name}: {sheet.path} has no such column. Its further ones are: {others}."
            )
        roles = [
            field for field in MIXED | UNMIXED if sheet.headers.get(field) == sheet.headers.get(whole, "")
        ]
        if set(roles) - {BATCH, "subject", "enzyme"}:
            raise InputError(f"--adjust {name}: that column is read as {roles[0]}, and is no covariate.")
        if not {BATCH, "subject"} & set(roles):  # which are always allowed for
            sides[name] = parts if has_parts else [whole] * len(channels)
    columns = [
        [Covariate.of(name, values) for values in zip(*(_levels(sheet, field) for field in own), strict=True)]
        for name, own in sides.items()
    ]
    return list(zip(*columns, strict=True)) or [()] * len(sheet)


def _levels(sheet: Sheet, field: str) -> list[str]:
    """A covariate's cells. A dash marks a missing value, unless the column has the levels + and -."""
    return sheet.text(field) if "+" in sheet.text(field) else sheet.names(field)


def _samples(sheet: Sheet, held: Sequence[Channels]) -> tuple[Sequence[str | None], list[Note]]:
    """Each run's sample, and a note if that had to be put together from several columns."""
    if "sample" in sheet:
        samples, subjects = sheet.names("sample"), sheet.text("subject")
        replicates = defaultdict[str, set[str]](set)
        for sample, subject in zip(samples, subjects, strict=True):
            replicates[sample].add(subject)
        # FragPipe's experiment is a group of samples, which its bioreplicates tell apart.
        if (
            plain_name(sheet.headers["sample"]).startswith("experiment")
            and max(map(len, replicates.values())) > 1
        ):
            note = Note(f"a sample is named by {sheet.headers['sample']} and {sheet.headers['subject']}")
            named = [sample and f"{sample}_{own}" for sample, own in zip(samples, subjects, strict=True)]
            return named, [note]
        return samples, []
    if len(set(sheet.text("fraction"))) > 1 and all(any(channels.subjects) for channels in held):
        parts = ((*own.subjects, *own.conditions, *own.sources) for own in held)
        note = Note("runs with the same subjects and conditions are taken to be fractions of one sample")
        return ["_".join(filter(None, dict.fromkeys(own))) for own in parts], [note]
    return [None] * len(sheet), []
