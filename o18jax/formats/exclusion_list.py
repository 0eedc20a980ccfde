"""The table that `--exclude` names."""

import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.exclusions import EXCLUSION_COLUMNS, Exclusions
from o18jax.data.notes import Note
from o18jax.data.tables import text_column
from o18jax.formats.files import run_name
from o18jax.formats.ids import plain
from o18jax.formats.table import Sheet, read_sheet

_SEEMS_TO_NARROW = re.compile(r"(?i)sample|condition|fraction|site|position|cluster|modif")
_FIELDS = {name: plain.FIELDS[name] for name in EXCLUSION_COLUMNS}
_FIELDS["protein"] += ("proteingroup",)


def read_exclusions(path: Path, label: Label, runs: Collection[str] = ()) -> tuple[Exclusions, list[Note]]:
    """The rules of a list, which may have none, and a note on the columns that were ignored.

    `runs` are the names of a cohort's runs, which are whole paths where two files have one name.
    """
    sheet = read_sheet(path, _FIELDS, "a list of exclusions", fewest_known=1)
    charges = ["" if np.isnan(charge) else f"{abs(charge):.0f}" for charge in plain.charges(sheet)]
    table = {
        "protein": text_column(sheet.names("protein")),
        "sequence": text_column(
            _light_form(sheet, row, text, label) for row, text in enumerate(sheet.names("sequence"))
        ),
        "charge": text_column(charges),
        "run": text_column(_run(text, runs) for text in sheet.names("run")),
    }
    for row, cells in enumerate(zip(*table.values(), strict=True)):
        if not any(cells):
            raise sheet.error(
                row, f"this row names none of {', '.join(_FIELDS)}. Fill one in, or remove the row"
            )
    ignored = f"ignored the columns {', '.join(sheet.ignored)}, which do not narrow what is excluded"
    # A mistyped column would turn a rule on one protein of a run into one on the whole run.
    is_sweeping = ((table["protein"] == "") & (table["sequence"] == "")).any()
    if sheet.ignored and is_sweeping:
        ignored += ". Some rows name no protein or sequence, and so exclude a whole run or charge"
    note = Note.warning if is_sweeping or _SEEMS_TO_NARROW.search(" ".join(sheet.ignored)) else Note
    notes = [note(ignored).about(path.name)] * bool(sheet.ignored)
    return Exclusions(table | {"line": np.array(sheet.lines, int)}, path.name), notes


def _run(text: str, runs: Collection[str]) -> str:
    path = text.replace("\\", "/")
    return path if path in runs or not path else run_name(path)


def _light_form(sheet: Sheet, row: int, text: str, label: Label) -> str:
    """A sequence as ions.tsv writes it."""
    try:
        return text and label.light_form(parse_peptide(text))[0].proforma
    except PeptideError as error:
        raise sheet.error(row, f"the sequence {text[:60]!r} cannot be read: {error}") from None
