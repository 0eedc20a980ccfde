"""The one reader for tables: CSV, TSV, xlsx or Parquet, as people and programs save them."""

import csv
import dataclasses
import re
import unicodedata
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice
from pathlib import Path

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.tables import Column
from o18jax.formats import parquet
from o18jax.formats.files import check_unpacked, head_of
from o18jax.formats.limits import FREE_BYTES, MAX_LINE, MAX_TABLE_EXPANSION
from o18jax.formats.numerals import decimal_marks, parse_number
from o18jax.formats.text import encoding_of, read_lines

Fields = Mapping[str, Sequence[str]]  # each field's column names as `plain_name` gives them, best first
Rows = Iterator[tuple[int, list[str]]]

_TITLE_LINES = 200
_MISSING_NAMES = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "-")
_SEPARATORS = "\t,;| "
_INVISIBLE = dict.fromkeys([*range(9), *range(14, 32), 0x7F, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF, 0xAD])


def plain_name(header: str) -> str:
    """A column's name in lower case, with only its letters and digits: `RT (min)` becomes `rtmin`."""
    name = header[:200].removeprefix("ï»¿")  # a byte-order mark that was saved again in another code page
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).lower())


@dataclass(frozen=True)
class Sheet:
    """A table's cells as text, by field. A field is our name for a column that files name in many ways."""

    path: Path
    cells: dict[str, list[str]]  # by field, for those that the file has
    headers: dict[str, str]  # each field's column, as the file names it
    lines: list[int]  # each row's line in the file, for messages
    ignored: tuple[str, ...] = ()  # the names of the columns that are no field
    lists: dict[str, list[tuple[str, ...]]] = dataclasses.field(default_factory=dict)  # see `items`

    def __len__(self) -> int:
        return len(self.lines)

    def __contains__(self, field: str) -> bool:
        return field in self.cells

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}.")

    def require(self, what: str, *needs: str) -> None:
        """Refuses a table that has no rows or lacks a field. A need such as "mass or mz" takes either."""
        for need in needs:
            if not any(field in self for field in need.split(" or ")):
                found = ", ".join(self.headers.values())
                raise InputError(f"{self.path}: {what} needs a column {need}. Recognised here: {found}.")
        if not self.lines:
            raise InputError(
                f"{self.path}: there is a header but no row. Fill the table in, or export it again. If it is "
                "the search result of a blank, in which nothing was found, leave that run out."
            )

    def text(self, field: str) -> list[str]:
        """A field's cells without invisible characters. They are empty if the file lacks the column."""
        cells = self.cells.get(field, [""] * len(self))
        if (whole := "".join(cells)).isascii() and whole.isprintable():
            return list(cells)
        foreign = next((row for row, cell in enumerate(cells) if not cell.isascii()), None)
        if foreign is not None and self._code_page_guessed:
            raise self.error(
                foreign, f"the code page of {self.headers[field]} cannot be told; save the file as UTF-8"
            )
        return [
            cell if cell.isprintable() else " ".join(cell.translate(_INVISIBLE).split()) for cell in cells
        ]

    def names(self, field: str) -> list[str]:
        """A field's cells as `text`, but empty where R or a spreadsheet has marked a missing value."""
        return ["" if cell in _MISSING_NAMES else cell for cell in self.text(field)]

    def items(self, field: str) -> Sequence[str | tuple[str, ...]]:
        """A field's cells, as tuples if the file keeps several values of a row apart, or else as text."""
        texts = self.text(field)  # called for lists too, since it refuses an uncertain code page
        return self.lists.get(field, texts)

    def numbers(self, field: str) -> Column:
        """A field's cells as numbers, with NaN where a cell or the whole column is missing."""
        if field not in self:
            return np.full(len(self), np.nan)
        if (whole := "\n".join(self.cells[field])).isascii() and "_" not in whole and "," not in self._marks:
            try:
                values = np.array([cell or "nan" for cell in self.cells[field]], float)
                if not np.isinf(values).any():
                    return values
            except ValueError:
                pass
        values, cells = np.empty(len(self)), self.text(field)
        marks = decimal_marks(cells) or self._marks
        for row, cell in enumerate(cells):
            try:
                values[row] = parse_number(cell, marks)
            except ValueError as problem:
                raise self.error(row, f"{self.headers[field]} {cell[:40]!r} {problem}") from None
        return values

    def within(
        self, field: str, least: float, most: float, *, whole: bool = False, needed: bool = False
    ) -> Column:
        """A field's numbers, after a check of their range. If they are `needed`, none may be missing."""
        values = self.numbers(field)
        wrong = (values < least) | (values > most) | (whole & (values % 1 > 0)) | (needed & np.isnan(values))
        if wrong.any():
            row, kind = int(np.argmax(wrong)), "a whole number" if whole else "a number"
            wanted = f"{kind} from {least:,g} to {most:,g}"
            raise self.error(
                row, f"{self.headers[field]} must be {wanted}, not {self.cells[field][row][:40]!r}"
            )
        return values

    @cached_property
    def _code_page_guessed(self) -> bool:
        is_binary = _is_workbook(self.path) or parquet.is_parquet(self.path)
        return not is_binary and not encoding_of(head_of(self.path)).certain

    @cached_property
    def _marks(self) -> set[str]:
        return decimal_marks(cell for cells in self.cells.values() for cell in cells[:2000])


def header_names(path: Path, known: Iterable[str]) -> set[str]:
    """The plain names of a table's header, which is the line that has most of the `known` names."""
    return {plain_name(cell) for cell in _find_header(path, set(known))[0]}


def read_sheet(
    path: Path,
    fields: Fields,
    what: str,
    *,
    also: Callable[[str], bool] | None = None,
    overflow: str | None = None,
    fewest_known: int = 2,
) -> Sheet:
    """Reads the fields of a table, and any further columns whose plain names `also` accepts.

    `what` names the kind of table in messages. The field named by `overflow` may take up several cells of a
    row, and the columns after it are then counted from the end of the row. The header of several columns
    is a line with at least `fewest_known` of the fields' names. Columns that `also` accepts may be repeated:
    the second is the field `name 2`.
    """
    check_unpacked(path)
    known = {name for names in fields.values() for name in names}
    header, rows = _find_header(path, known, fewest_known)
    if not header:
        raise InputError(
            f"{path}: this does not look like {what}: "
            f"no line names columns such as {', '.join(list(fields)[:4])}."
        )
    names = [plain_name(cell) for cell in header]
    if also:
        counts = [names[: at + 1].count(name) if also(name) else 1 for at, name in enumerate(names)]
        names = [name if count == 1 else f"{name} {count}" for name, count in zip(names, counts, strict=True)]
    chosen = {
        field: next((name for name in aliases if name in names), None) for field, aliases in fields.items()
    }
    chosen |= {name: name for name in names if also and also(name.partition(" ")[0])}
    places = {field: names.index(name) for field, name in chosen.items() if name}
    used = {name: names.index(name) for name in chosen.values() if name}
    twins = [(at, used[name]) for at, name in enumerate(names) if name in used and used[name] < at]
    headers = {field: header[at].strip() for field, at in places.items()}
    ignored = tuple(
        cell.strip() for cell, name in zip(header, names, strict=True) if name and name not in used
    )
    if parquet.is_parquet(path):
        cells, lists = parquet.read_columns(path, places)
        count = len(next(iter(cells.values()), ()))
        return Sheet(path, cells, headers, list(range(1, count + 1)), ignored, lists)
    sheet = Sheet(path, {field: [] for field in places}, headers, [], ignored)
    columns = [(sheet.cells[field].append, at) for field, at in places.items()]
    spread, nameless = (
        list[tuple[str, ...]](),
        dict.fromkeys((at for at, name in enumerate(names) if not name), False),
    )
    for line, row in rows:
        if not any(row) or not "".join(row).strip(" \x1a\xa0") or row == header or _is_comment(row):
            continue
        if overflow in places:
            row, items = _gather_overflow(row, header, places[overflow])
            spread.append(items)
        if len(row) > len(header) and any(cell.strip() for cell in row[len(header) :]):
            raise InputError(
                f"{path}, line {line}: {len(row)} cells under {len(header)} column names. Put quotes around "
                "values that hold the separator, such as decimal commas."
            )
        row += [""] * (len(header) - len(row))
        for at, first in twins:
            if row[at].strip() != row[first].strip():
                raise InputError(
                    f"{path}, line {line}: two columns named {header[at]!r} disagree. Remove one."
                )
        for at in nameless:
            nameless[at] |= bool(row[at].strip())
        sheet.lines.append(line)
        for append, at in columns:
            append(row[at].strip())
    if overflow and any(len(cells) > 1 for cells in spread):
        sheet.lists[overflow] = spread
    filled = (header[at].strip() or f"number {at + 1} (without a name)" for at in nameless if nameless[at])
    return dataclasses.replace(sheet, ignored=(*ignored, *filled))


def _gather_overflow(row: list[str], header: list[str], at: int) -> tuple[list[str], tuple[str, ...]]:
    """The row with the overflowing cells of the column `at` joined into one, and those cells apart."""
    named = max(place for place, name in enumerate(header, 1) if name.strip())
    if named < len(header):  # a spreadsheet has padded every line to the longest
        while len(row) > named and not row[-1].strip():
            row = row[:-1]
    end = at + 1 + max(len(row) - named, 0)
    cells = tuple(cell.strip() for cell in row[at:end] if cell.strip())
    return [*row[:at], ";".join(cells), *row[end:]], cells


def _is_workbook(path: Path) -> bool:
    return head_of(path, 4) == b"PK\x03\x04"


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith("#") and not any(row[1:])


def _find_header(path: Path, known: set[str], fewest: int = 2) -> tuple[list[str], Rows]:
    """A table's header and the rows below it. The line and separator with most known names win."""

    def count_known(cells: list[str]) -> int:
        return len(known.intersection(map(plain_name, cells[:2000])))

    if parquet.is_parquet(path):
        return parquet.column_names(path), iter(())
    if _is_workbook(path):
        return _find_in_workbook(path, count_known, fewest)
    lines = read_lines(path)
    top = list(islice(lines, _TITLE_LINES))
    if top and "\0\0\0" in top[0].rstrip("\0"):
        raise InputError(f"{path}: this is a binary file, not a table. Save it as CSV, TSV or xlsx.")
    most, start, separator, header = fewest - 1, 0, "", list[str]()
    for candidate in _SEPARATORS:
        for number, line in enumerate(top, 1):
            # Prose has spaces too, so they separate only where nothing else does.
            if candidate in line and (
                candidate != " " or (separator in ("", " ") and not count_known([line]))
            ):
                cells = next(_split(path, [line[: 1 << 17]], candidate, 0))[1]
                if count_known(cells) > max(most, candidate == " "):
                    most, start, separator, header = count_known(cells), number, candidate, cells
                    if most >= 4:
                        break
    if not header:  # a single column
        start = next(
            (number for number, line in enumerate(top, 1) if len(line) < 40 and count_known([line])), 0
        )
        header, separator = [top[start - 1].strip()] if start else [], "\t"
    return header, _split(path, chain(top[start:], lines), separator or ",", start, width=len(header))


def _split(path: Path, lines: Iterable[str], separator: str, start: int, *, width: int = 0) -> Rows:
    """Yields each row's line number and cells. `width` is the header's, which exposes broken rows."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))
    last = "\n"

    def remember(line: str) -> str:
        nonlocal last
        last = line
        return line.strip() + "\n" if separator == " " else line

    reader = csv.reader(map(remember, lines), delimiter=separator, skipinitialspace=True)
    try:
        before = 0
        for row in reader:
            if not last.endswith("\n") and 1 < len(row) < width:
                raise csv.Error("the file ends in the middle of a row, so it is probably truncated")
            spans_lines = reader.line_num > before + 1
            if spans_lines and any("\n" in cell and cell.count(separator) >= width - 1 > 0 for cell in row):
                raise csv.Error(f"a quote on line {start + before + 1} is never closed")
            yield start + before + 1, row
            before = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{path}, line {start + reader.line_num}: {error}. Export the table again."
        ) from None


def _find_in_workbook(
    path: Path, count_known: Callable[[list[str]], int], fewest: int
) -> tuple[list[str], Rows]:
    sheets = []
    for name, rows in _read_workbook(path).items():
        start = max(
            range(min(len(rows), _TITLE_LINES)), key=lambda number: count_known(rows[number]), default=None
        )
        if start is not None and count_known(rows[start]) >= fewest:
            sheets.append((count_known(rows[start]), name, start, rows))
    sheets = [sheet for sheet in sheets if sheet[0] == max(other[0] for other in sheets)]
    if len(sheets) > 1:
        raise InputError(
            f"{path}: the sheets {sheets[0][1]!r} and {sheets[1][1]!r} both hold such a table. Keep one."
        )
    if not sheets:
        return [], iter(())
    _, _, start, rows = sheets[0]
    return rows[start], enumerate(rows[start + 1 :], start + 2)


def _read_workbook(path: Path) -> dict[str, list[list[str]]]:
    import openpyxl  # slow to import, and few jobs read a workbook

    def cell_text(value: object) -> str:
        if isinstance(value, float) and value % 1 == 0:
            return f"{value:.17g}"
        return "" if value is None else str(value)

    try:
        with path.open("rb") as file:
            unpacked = sum(part.file_size for part in zipfile.ZipFile(file).infolist())
            if unpacked > FREE_BYTES + MAX_TABLE_EXPANSION * path.stat().st_size:
                raise InputError(f"{path}: it unpacks to many times a real workbook's size. Save it as CSV.")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            for sheet in book:
                sheet.reset_dimensions()  # the declared size may be wrong, or absurd
            return {sheet.title: [list(map(cell_text, row)) for row in sheet.values] for sheet in book}
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own
        raise InputError(f"{path}: this is not a readable xlsx workbook ({error}). Save it as CSV.") from None
