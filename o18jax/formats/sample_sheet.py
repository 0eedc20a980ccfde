"""The plain sample sheet and SDRF. Every fault of a sheet is reported at once, before any work starts."""

import re
from collections import Counter
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError
from o18jax.data.sheet import Channels, Entry
from o18jax.formats.files import run_name
from o18jax.formats.table import Sheet, header_names, read_sheet

_PLAIN = {
    "run": ("run", "runfile", "spectra", "spectrumfile", "file", "filename", "mzml", "rawfile", "path"),
    "ids": ("ids", "idsfile", "identifications", "identificationfile", "id", "idfile", "psms"),
    "sample": ("sample", "samplename", "sampleid", "mixture"),
    "light": ("light", "lightcondition", "16o", "o16"),
    "heavy": ("heavy", "heavycondition", "18o", "o18"),
    "light_source": ("lightsource", "lightsourcename", "lightspecimen", "sourcelight"),
    "heavy_source": ("heavysource", "heavysourcename", "heavyspecimen", "sourceheavy"),
    "fraction": ("fraction", "fractionnumber", "fractionid", "fractionidentifier"),
}
# Where each run holds one specimen, as with oxidation, both channels are of its condition.
_UNMIXED = {name: _PLAIN[name] for name in ("run", "ids", "sample", "fraction")} | {
    "condition": ("condition", "group")
}
_SDRF = {
    "source name": ("sourcename",),
    "comment[data file]": ("commentdatafile",),
    "comment[label]": ("commentlabel",),
    "ids": ("commentidentificationfile", "commentids", "ids"),
    "fraction": ("commentfractionidentifier",),
}
_CHANNEL_LABELS = {"light": r"(?i)light|16O|O16", "heavy": r"(?i)heavy|18O|O18"}
_CONVERTED = (".mzML", ".mzML.gz", ".mzXML", ".mzXML.gz")
_MOST_SHOWN = 20


Fault = tuple[int, str]  # the index of a row, and what is wrong with it


class Row(NamedTuple):
    place: int  # the index of its row in the sheet
    run: str
    ids: str
    sample: str
    channels: Channels


def read_sample_sheet(
    path: Path,
    mixtures: bool = True,
    folder: Path | None = None,
    has_results: Callable[[str], bool] = lambda _: False,
) -> list[Entry]:
    """The sheet's runs, sorted by sample and name, so that nothing depends on the order of its rows.

    Its paths are relative to `folder`, which by default is its own. The files of a run may be missing if
    `has_results` is true of its name. Without `mixtures`, as with oxidation, each run holds one specimen.
    """
    relative, folder = "it" if folder is None else folder, folder or path.absolute().parent
    sheet, rows, problems = _read_rows(path, mixtures)
    entries, stems = [], Counter(run_name(row.run).casefold() for row in rows)
    seen, held, fractions = dict[Path, int](), dict[str, Channels](), sheet.text("fraction")
    for row, run, ids, sample, channels in rows:
        name = run_name(run) if stems[run_name(run).casefold()] == 1 else run.replace("\\", "/")
        sample = sample if "sample" in sheet or "source name" in sheet else name
        files = _locate(folder, run, converted=True), _locate(folder, ids) if ids else None
        needed = {"run": run, "sample": sample} | (
            {"light": channels.light, "heavy": channels.heavy} if mixtures else {"condition": channels.light}
        )
        faults = [f"{column} is empty" for column, text in needed.items() if not text]
        missing = [file for file in files if file and run and not _exists(file)]
        if missing and not has_results(name):
            faults += [f"there is no file {file}" for file in missing]
        if not faults and seen.setdefault(files[0].resolve(), row) != row:
            faults.append(f"{run} is already listed on line {sheet.lines[seen[files[0].resolve()]]}")
        if sample and held.setdefault(sample, channels)[:2] != channels[:2]:
            advice = "a label swap is a sample of its own" if mixtures else "a sample has one condition"
            faults.append(f"sample {sample} had other conditions above; {advice}")
        elif sample and held[sample] != channels:
            faults.append(f"sample {sample} had other sources above; another mixture is a sample of its own")
        problems += [(row, fault) for fault in faults]
        entries.append(Entry(name, *files, sample, channels, fractions[row]))
    problems += _faults_of_sources(rows, sheet)
    if problems:
        listed = [f"line {sheet.lines[row]}: {problem}" for row, problem in sorted(problems)[:_MOST_SHOWN]]
        listed += [f"and {len(problems) - _MOST_SHOWN} more"] * (len(problems) > _MOST_SHOWN)
        raise InputError(
            f"{path}: correct the sheet; paths are relative to {relative}.\n  " + "\n  ".join(listed)
        )
    return sorted(entries, key=lambda entry: (_natural(entry.sample), _natural(entry.name)))


def _read_rows(path: Path, mixtures: bool) -> tuple[Sheet, list[Row], list[Fault]]:
    """The sheet in either format, one row for each run, and the faults of an SDRF's channels."""
    plain = _PLAIN if mixtures else _UNMIXED
    if "commentdatafile" not in header_names(path, chain(*(plain | _SDRF).values())):
        sheet = read_sheet(path, plain, "a sample sheet")
        return sheet, _plain_rows(sheet, mixtures), []
    sheet = read_sheet(path, _SDRF, "an SDRF file", also=lambda name: name.startswith("factorvalue"))
    sheet.require("an SDRF file", "source name", *["comment[label]"] * mixtures)
    rows, faults = _pair_channels(sheet) if mixtures else (_single_sources(sheet), [])
    return sheet, rows, faults


def _natural(name: str) -> tuple[str, str]:
    """A key by which mix2 comes before mix10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), name), name


def _plain_rows(sheet: Sheet, mixtures: bool) -> list[Row]:
    conditions = ("light", "heavy") if mixtures else ("condition", "condition")
    sheet.require("a sample sheet", "run", *dict.fromkeys(conditions))
    channels = map(Channels, *map(sheet.text, (*conditions, "light_source", "heavy_source")))
    return list(map(Row, range(len(sheet)), *map(sheet.text, ("run", "ids", "sample")), channels))


def _faults_of_sources(rows: list[Row], sheet: Sheet) -> list[Fault]:
    """The rows that give a specimen a second condition, or name no specimen although others do."""
    if not any(row.channels.light_source or row.channels.heavy_source for row in rows):
        return []
    faults, first = [], dict[str, tuple[str, int]]()
    for row, *_, channels in rows:
        for column, condition, source in zip(Channels._fields[2:], channels[:2], channels[2:], strict=True):
            earlier, place = first.setdefault(source, (condition, row))
            if not source:
                faults.append((row, f"{column} is empty; name the specimen of every channel, or of none"))
            elif condition != earlier:
                cause = f"the source {source} is {condition} here, but {earlier} on line {sheet.lines[place]}"
                faults.append((row, f"{cause}; a specimen has one condition, so give each its own name"))
    return faults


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


def _conditions(sheet: Sheet) -> list[str]:
    """The condition of each row of an SDRF: its factor values, or its source name if there are none."""
    factors = [sheet.text(field) for field in sheet.cells if field.startswith("factorvalue")]
    return [" ".join(values) for values in zip(*factors or [sheet.text("source name")], strict=True)]


def _single_sources(sheet: Sheet) -> list[Row]:
    """The runs of an SDRF with one specimen in each file. Rows that differ only in label count once."""
    conditions, first = _conditions(sheet), dict[tuple[str, str, str, Channels], int]()
    files, ids, sources = map(sheet.text, ("comment[data file]", "ids", "source name"))
    for row, cells in enumerate(zip(files, ids, sources, map(Channels, conditions, conditions), strict=True)):
        first.setdefault(cells, row)
    return [Row(row, *cells) for cells, row in first.items()]


def _pair_channels(sheet: Sheet) -> tuple[list[Row], list[Fault]]:
    """The runs of an SDRF with a light and a heavy row for each file, and the faults of those rows."""
    sources, ids, conditions = sheet.text("source name"), sheet.text("ids"), _conditions(sheet)
    files: dict[str, dict[str, int]] = {}
    problems: list[Fault] = []
    labelled = zip(sheet.text("comment[data file]"), sheet.text("comment[label]"), strict=True)
    for row, (file, label) in enumerate(labelled):
        name = re.sub(r"(?i)\b(?:AC|TA)=[^;]*", "", label)
        channel = next((own for own, pattern in _CHANNEL_LABELS.items() if re.search(pattern, name)), "")
        if not channel or re.search("(?i)silac|dimethyl", name):
            problems.append((row, f"the label {label!r} is neither '18O light' nor '18O heavy'"))
        elif files.setdefault(file, {}).setdefault(channel, row) != row:
            problems.append((row, f"{file} already has a {channel} row"))
    rows: list[Row] = []
    for file, pair in files.items():
        if len(pair) == 1:
            problems.append((min(pair.values()), f"{file} needs both a light and a heavy row"))
            continue
        light, heavy = pair["light"], pair["heavy"]
        sample = f"{sources[light]}+{sources[heavy]}"
        channels = Channels(conditions[light], conditions[heavy], sources[light], sources[heavy])
        rows.append(Row(min(light, heavy), file, ids[light] or ids[heavy], sample, channels))
    return rows, problems
