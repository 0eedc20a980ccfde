"""A table of true ratios, as `simulate` writes it."""

from pathlib import Path

import numpy as np

from o18jax.chemistry.label import DEFAULT_LABEL, Label
from o18jax.chemistry.label_table import LABELS
from o18jax.data.errors import InputError
from o18jax.data.ions import describe_ions
from o18jax.data.tables import Table, text_column
from o18jax.formats.ids.plain import FIELDS, charges
from o18jax.formats.table import read_sheet

_FIELDS = (
    {"ratio": ("ratio", "trueratio"), "medium_ratio": ("mediumratio", "truemediumratio")}
    | {name: FIELDS[name] for name in ("sequence", "charge", "mass", "rt")}
    | {"kind": ("kind",)}
)


def read_truth(path: Path, label: Label = LABELS[DEFAULT_LABEL]) -> Table:
    """The true ions, with `kind`, `ratio` and `medium_ratio`. A ratio that is not given is NaN."""
    sheet = read_sheet(path, _FIELDS, "a truth table")
    sheet.require("a truth table", "ratio", "sequence or mass")
    given = {name: sheet.numbers(name) for name in ("mass", "rt")} | {"charge": np.nan_to_num(charges(sheet))}
    ratio = sheet.within("ratio", 0, 1e9)
    kind = text_column(kind or "labelled" for kind in sheet.text("kind"))
    is_answer = ratio > 0 if "light" in label.readout.lone_channels else ratio >= 0  # an artefact may be nil
    kind[~is_answer & (kind == "labelled")] = "unlabelled"
    try:
        ions = describe_ions(len(sheet), label, sequence=sheet.text("sequence"), **given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # A given mass wins, since a truth table may write its sequences without their fixed modifications.
    mass = np.where(given["mass"] > 0, given["mass"], ions["mass"])
    return ions | {
        "mass": mass,
        "ratio": ratio,
        "medium_ratio": sheet.within("medium_ratio", 0, 1e9),
        "kind": kind,
    }
