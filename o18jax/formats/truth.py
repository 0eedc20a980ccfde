"""A table of true ratios, as `simulate` writes it."""

from pathlib import Path

import numpy as np

from o18jax.data.clusters import describe_ions
from o18jax.data.errors import InputError
from o18jax.data.tables import Table, text_column
from o18jax.formats.ids.plain import FIELDS, charges
from o18jax.formats.table import read_sheet

_FIELDS = (
    {"ratio": ("ratio", "trueratio")}
    | {name: FIELDS[name] for name in ("sequence", "charge", "mass", "rt")}
    | {"kind": ("kind",)}
)


def read_truth(path: Path) -> Table:
    sheet = read_sheet(path, _FIELDS, "a truth table")
    sheet.require("a truth table", "ratio", "sequence or mass")
    given = {name: sheet.numbers(name) for name in ("mass", "rt")} | {"charge": np.nan_to_num(charges(sheet))}
    ratio = sheet.within("ratio", 0, 1e9)
    kind = text_column(kind or "labelled" for kind in sheet.text("kind"))
    kind[~(ratio > 0) & (kind == "labelled")] = "unlabelled"
    try:
        ions = describe_ions(len(sheet), sequence=sheet.text("sequence"), **given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    # A given mass wins, since a truth table may write its sequences without their fixed modifications.
    mass = np.where(given["mass"] > 0, given["mass"], ions["mass"])
    return ions | {"mass": mass, "ratio": ratio, "kind": kind}
