"""Describes ions from their sequences or masses: the columns of `Clusters.ions`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from o18jax.chemistry import isotopes
from o18jax.chemistry.elements import ELEMENTS
from o18jax.chemistry.label import DEFAULT_LABEL, Label
from o18jax.chemistry.label_table import LABELS
from o18jax.chemistry.modifications import PeptideError
from o18jax.chemistry.peptide import Peptide, formulas
from o18jax.chemistry.proforma import parse_peptide
from o18jax.chemistry.residue import is_deamidated
from o18jax.data.errors import InputError
from o18jax.data.tables import Column, Table, group_numbers, text_column

MAX_MASS = 50_000.0
MAX_CHARGE = 100
# The columns that a caller may give, with the value of each that stands for unknown.
GIVEN_COLUMNS: dict[str, Any] = {
    "run": "",
    "cluster": None,
    "sequence": "",
    "charge": 0,
    "mass": np.nan,
    "rt": np.nan,
    "protein": "",
    "contaminant": False,
    "identified": "",
}


def describe_ions(count: int, label: Label = LABELS[DEFAULT_LABEL], /, **given: Any) -> Table:
    """All columns of `Clusters.ions`, derived from those that are given. A sequence overrides a mass.

    `formula` counts C, H, N, O and S; without a sequence it is averagine's. `terminus` is the C-terminal
    residue, "-" if that is blocked, or empty if unknown. A charge of 0 is unknown. `one_step_sites` counts
    the label's residues, `deamidated` marks a deamidated N or Q, and `odd_isotopes` an element that the
    formula cannot hold. `contaminant` is the search engine's flag, and `identified` the form that it found.
    A tag adds `tag_sites`, its `Label.kind_counts`; `mass` and `formula` then include the light tags.
    `accessions` is there only if it is given: see `o18jax.data.accessions`.
    """
    given["charge"] = _checked_charge(given.get("charge"))
    ions = {}
    for name, default in (GIVEN_COLUMNS | {"cluster": np.arange(count)}).items():
        try:
            values = np.broadcast_to(default if given.get(name) is None else given[name], count)
            kind = {"charge": np.int64, "mass": np.float64, "rt": np.float64, "contaminant": bool}.get(name)
            ions[name] = values.astype(kind) if kind else text_column(values.tolist())
        except (TypeError, ValueError):
            raise InputError(f"{name} must be one value, or one for each of the {count} clusters.") from None
    if given.get("accessions") is not None:
        ions["accessions"] = np.broadcast_to(given["accessions"], count).copy()
    ions["terminus"] = np.full(count, "", object)
    ions["deamidated"], ions["odd_isotopes"] = np.zeros((2, count), bool)
    ions["formula"] = np.empty((count, len(ELEMENTS)))
    ions["one_step_sites"] = np.full(count, label.usual.one_step)
    if label.usual_kind_counts:
        ions["tag_sites"] = np.tile(np.array(label.usual_kind_counts), (count, 1))
    named = ions["sequence"] != ""
    if named.any():
        _describe_peptides(ions, np.flatnonzero(named), label)
    if "tag_sites" in ions:
        if given.get("tag_sites") is not None:  # a reported sequence no longer shows a site that was missed
            ions["tag_sites"] = np.array(given["tag_sites"])
            ions["one_step_sites"] = label.site_totals(ions["tag_sites"])
        mass, formula = label.light_additions(ions["tag_sites"][named])
        ions["mass"][named] += mass
        ions["formula"][named] += formula
    implausible = ~((ions["mass"] > 0) & (ions["mass"] < MAX_MASS))
    if implausible.any():
        raise InputError(
            f"cluster {ions['cluster'][implausible][0]} needs a sequence or a neutral mass between 0 and "
            f"{MAX_MASS:,.0f} Da."
        )
    ions["formula"][~named] = isotopes.averagine_formula(ions["mass"][~named])
    return ions


def completed_sequences(sequences: Column, label: Label) -> list[str]:
    """The sequences with the label's fixed modification added, or [] if any has it or none needs it."""
    peptides = {text: _parsed(text) for text in set(sequences.tolist()) if text} if label.residues else {}
    if any(residue.written(peptide) for residue in label.residues for peptide in peptides.values()):
        return []
    completed = {text: label.completed(peptide) for text, peptide in peptides.items()}
    return [text and completed[text].proforma for text in sequences.tolist()] if completed != peptides else []


def _parsed(text: str) -> Peptide:
    try:
        return parse_peptide(text)
    except PeptideError as error:
        raise InputError(f"the sequence {text[:80]!r} cannot be read: {error}.") from None


def _describe_peptides(ions: Table, rows: Column, label: Label) -> None:
    texts, which = dict.fromkeys(ions["sequence"][rows]), group_numbers(ions["sequence"][rows])
    forms = [label.light_form(_parsed(text)) for text in texts]
    peptides = [peptide for peptide, _ in forms]
    blocked = [any(at > len(p.residues) for at, _ in p.modifications) for p in peptides]
    ions["sequence"][rows] = text_column(peptide.proforma for peptide in peptides)[which]
    ions["mass"][rows] = np.array([peptide.mass for peptide in peptides])[which]
    ions["terminus"][rows] = np.where(blocked, "-", [peptide.residues[-1] for peptide in peptides])[which]
    ions["deamidated"][rows] = np.array([is_deamidated(peptide) for peptide in peptides])[which]
    ions["odd_isotopes"][rows] = np.array([peptide.odd_isotopes for peptide in peptides])[which]
    ions["formula"][rows] = formulas(peptides)[which]
    if "tag_sites" in ions:
        ions["tag_sites"][rows] = np.array([label.kind_counts(_parsed(text)) for text in texts])[which]
        ions["one_step_sites"][rows] = np.array([count for _, count in forms])[which]
    if label.residues:  # a peptide gets the most sites that any identification of it shows
        most = {peptide.proforma: count for peptide, count in sorted(forms, key=lambda form: form[1])}
        ions["one_step_sites"][rows] = [most[text] for text in ions["sequence"][rows].tolist()]


def _checked_charge(charge: ArrayLike | None) -> Column | None:
    """The charges that a caller gave, with 0 for NaN, since both mean an unknown one."""
    if charge is None:
        return None
    wanted = f"charge must be a whole number from -{MAX_CHARGE} to {MAX_CHARGE}"
    try:
        values = np.asarray(charge, np.float64)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{wanted}: give one, or one for each cluster.") from None
    values = np.where(np.isnan(values), 0, values)
    if (wrong := (np.abs(values) > MAX_CHARGE) | (values != values.round())).any():
        raise InputError(f"{wanted}, not {values[wrong][0]:g}. Use 0 for an unknown charge.")
    return values


def natural_patterns(ions: Table, source: str | None, peaks: int) -> Column:
    """Natural isotope patterns [ion, peak]: by Poisson or averagine from masses, or else from formulas."""
    if source == "poisson":
        return isotopes.poisson_pattern(ions["mass"], peaks)
    if source == "averagine":
        return isotopes.averagine_pattern(ions["mass"], peaks)
    return isotopes.exact_pattern(ions["formula"], peaks)
