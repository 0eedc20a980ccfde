"""The plain sample sheet and SDRF. Every fault of a sheet is reported at once, before any work starts."""

import re
from collections import Counter
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.sheet import Entry
from o18jax.formats.files import run_name
from o18jax.formats.table import Sheet, header_names, read_sheet

_PLAIN = {
    "run": ("run", "runfile", "spectra", "spectrumfile", "file", "filename", "mzml", "rawfile", "path"),
    "ids": ("ids", "idsfile", "identifications", "identificationfile", "id", "idfile", "psms"),
    "sample": ("sample", "samplename", "sampleid", "mixture"),
    "light": ("light", "lightcondition", "16o", "o16"),
    "heavy": ("heavy", "heavycondition", "18o", "o18"),
}
# Where each run holds one specimen, as with oxidation, both channels are of its condition.
_UNMIXED = {name: _PLAIN[name] for name in ("run", "ids", "sample")} | {"condition": ("condition", "group")}
_SDRF = {
    "source name": ("sourcename",),
    "comment[data file]": ("commentdatafile",),
    "comment[label]": ("commentlabel",),
    "ids": ("commentidentificationfile", "commentids", "ids"),
}
_CONVERTED = (".mzML", ".mzML.gz", ".mzXML", ".mzXML.gz")
_MOST_SHOWN = 20
Row = tuple[int, str, str, str, str, str]  # its place, then the plain sheet's five columns


def read_sample_sheet(path: Path, default_ids: Path | None = None, mixtures: bool = True) -> list[Entry]:
    problems: list[tuple[int, str]] = []
    plain = _PLAIN if mixtures else _UNMIXED
    if "commentdatafile" in header_names(
        path, (name for names in (plain | _SDRF).values() for name in names)
    ):
        sheet = read_sheet(path, _SDRF, "an SDRF file", also=lambda name: name.startswith("factorvalue"))
        sheet.require("an SDRF file", "source name", *["comment[label]"] * mixtures)
        rows = _pair_channels(sheet, problems) if mixtures else _single_sources(sheet)
    else:
        sheet = read_sheet(path, plain, "a sample sheet")
        channels = ("light", "heavy") if mixtures else ("condition",)
        sheet.require("a sample sheet", "run", *channels)
        columns = ("run", "ids", "sample", channels[0], channels[-1])
        rows = list(zip(range(len(sheet)), *map(sheet.text, columns), strict=True))

    entries, stems = [], Counter(run_name(row[1]).casefold() for row in rows)
    seen, conditions = dict[Path, int](), dict[str, tuple[str, str]]()
    for row, run, ids, sample, light, heavy in rows:
        name = run_name(run) if stems[run_name(run).casefold()] == 1 else run.replace("\\", "/")
        sample = sample if "sample" in sheet or "source name" in sheet else name
        entry = Entry(
            name,
            _locate(path, run, converted=True),
            _locate(path, ids) if ids else default_ids,
            sample,
            light,
            heavy,
        )
        needed = {"run": run, "sample": sample} | (
            {"light": light, "heavy": heavy} if mixtures else {"condition": light}
        )
        faults = [f"{column} is empty" for column, text in needed.items() if not text]
        faults += [
            f"there is no file {file}"
            for file in (entry.run, entry.ids)
            if file and run and not _exists(file)
        ]
        if not faults and seen.setdefault(entry.run.resolve(), row) != row:
            faults.append(f"{run} is already listed on line {sheet.lines[seen[entry.run.resolve()]]}")
        if sample and conditions.setdefault(sample, (light, heavy)) != (light, heavy):
            advice = "a label swap is a sample of its own" if mixtures else "a sample has one condition"
            faults.append(f"sample {sample} had other conditions above; {advice}")
        problems += [(row, fault) for fault in faults]
        entries.append(entry)
    if problems:
        listed = [f"line {sheet.lines[row]}: {problem}" for row, problem in sorted(problems)[:_MOST_SHOWN]]
        listed += [f"and {len(problems) - _MOST_SHOWN} more"] * (len(problems) > _MOST_SHOWN)
        raise InputError(f"{path}: correct the sheet; paths are relative to it.\n  " + "\n  ".join(listed))
    return entries


def _exists(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:
        return False


def _locate(sheet: Path, text: str, converted: bool = False) -> Path:
    """SDRF names the vendor's file, so its conversion is looked for beside it."""
    written = sheet.absolute().parent / text
    path = written if _exists(written) else sheet.absolute().parent / text.replace("\\", "/")
    if converted and path.suffix.lower() in (".raw", ".d", ".wiff", ""):
        return next((other for end in _CONVERTED if _exists(other := path.parent / (path.stem + end))), path)
    return path


def _conditions(sheet: Sheet) -> list[str]:
    """Of each row of an SDRF: its factor values, or without any its source."""
    factors = [sheet.text(field) for field in sheet.cells if field.startswith("factorvalue")]
    return [" ".join(values) for values in zip(*factors or [sheet.text("source name")], strict=True)]


def _single_sources(sheet: Sheet) -> list[Row]:
    """One specimen in each file, which may have a row for each channel all the same."""
    conditions, first = _conditions(sheet), dict[tuple[str, str, str, str, str], int]()
    files, ids, sources = map(sheet.text, ("comment[data file]", "ids", "source name"))
    for row, cells in enumerate(zip(files, ids, sources, conditions, conditions, strict=True)):
        first.setdefault(cells, row)
    return [(row, *cells) for cells, row in first.items()]


def _pair_channels(sheet: Sheet, problems: list[tuple[int, str]]) -> list[Row]:
    """SDRF has a row for each channel of a run. A mixture is a pair of sources."""
    sources, ids, conditions = sheet.text("source name"), sheet.text("ids"), _conditions(sheet)
    files: dict[str, dict[str, int]] = {}
    for row, (file, label) in enumerate(
        zip(sheet.text("comment[data file]"), sheet.text("comment[label]"), strict=True)
    ):
        name = re.sub(r"(?i)\b(?:AC|TA)=[^;]*", "", label)
        channel = (
            "light"
            if re.search(r"(?i)light|16O|O16", name)
            else "heavy"
            if re.search(r"(?i)heavy|18O|O18", name)
            else ""
        )
        if not channel or re.search("(?i)silac|dimethyl", name):
            problems.append((row, f"the label {label!r} is neither '18O light' nor '18O heavy'"))
        elif files.setdefault(file, {}).setdefault(channel, row) != row:
            problems.append((row, f"{file} already has a {channel} row"))
    rows: list[Row] = []
    for file, pair in files.items():
        if len(pair) == 1:
            problems.append((*pair.values(), f"{file} needs both a light and a heavy row"))  # type: ignore[arg-type]
            continue
        light, heavy = pair["light"], pair["heavy"]
        sample = f"{sources[light]}+{sources[heavy]}"
        rows.append(
            (min(light, heavy), file, ids[light] or ids[heavy], sample, conditions[light], conditions[heavy])
        )
    return rows
