"""A label as it applies to a table of ions: each one's sites, and the groups that share a design matrix."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.label import ENZYMES, Label, LabelError, label_named
from o18jax.chemistry.sites import Sites
from o18jax.data.errors import InputError
from o18jax.data.tables import Column, Table, concatenate_tables, is_among, take_rows

MOST_SITES = 8  # each count of sites needs its own compilation, and a digest hardly ever has more
_FEWEST_TERMINI, _LEAST_CLEAVED = 5, 0.7  # an enzyme fits if it explains this share of so many peptides' ends


class SiteGroup(NamedTuple):
    sites: Sites
    rows: Column


def checked_label(name: object) -> Label:
    try:
        return label_named(name)
    except LabelError as error:
        raise InputError(str(error)) from None


def exchanging_sites(ions: Table, label: Label, enzyme: str | None) -> Column:
    """Each ion's count of exchanging C-terminal oxygens. With no enzyme, any C-terminus may exchange."""
    if enzyme is None:
        return np.full(len(ions["terminus"]), label.exchanging)
    return np.asarray(label.exchanging * is_among(ions["terminus"], ["", *ENZYMES[enzyme]]))


def better_enzyme(termini: Mapping[str, int], enzyme: str) -> str:
    """The most specific enzyme that fits these counts of C-terminal residues, if the chosen one does not."""

    def share(name: str) -> float:
        return sum(termini.get(letter, 0) for letter in ENZYMES[name]) / known

    known = sum(termini.get(letter, 0) for letter in ENZYMES["any"])
    if known < _FEWEST_TERMINI or share(enzyme) > _LEAST_CLEAVED:
        return ""
    return min(
        (name for name in ENZYMES if share(name) > _LEAST_CLEAVED), key=lambda name: len(ENZYMES[name])
    )


def site_counts(ions: Table, label: Label, enzyme: str | None) -> Column:
    """Each ion's count of all sites for 18O, exchanging and one-step."""
    return np.asarray(exchanging_sites(ions, label, enzyme) + ions["one_step_sites"])


def site_groups(ions: Table, label: Label, enzyme: str | None = None) -> list[SiteGroup]:
    """The ions grouped by their sites, with the largest group first. No ions give one empty group."""
    counts = np.column_stack([exchanging_sites(ions, label, enzyme), ions["one_step_sites"]])
    counts[(counts.sum(axis=1) == 0) | (counts.sum(axis=1) > MOST_SITES)] = label.usual[:2]
    key = counts @ [MOST_SITES + 1, 1]
    groups = [
        SiteGroup(label.sites(*divmod(int(value), MOST_SITES + 1)), np.flatnonzero(key == value))
        for value in np.flatnonzero(np.bincount(key))
    ]
    return sorted(groups, key=lambda group: -len(group.rows)) or [SiteGroup(label.usual, np.zeros(0, int))]


def heavy_peaks(ions: Table, label: Label) -> Column:
    """The isotope index of each ion's fully labelled form, as extraction reads it."""
    peaks = np.zeros(len(ions["terminus"]), int)
    for sites, rows in site_groups(ions, label):
        peaks[rows] = sites.shift
    return peaks


def in_order(parts: Sequence[Table], rows: Sequence[Column]) -> Table:
    """Joins the tables of several groups, and puts each row back at the place that `rows` gives it."""
    if len(parts) == 1:
        return parts[0]
    return take_rows(concatenate_tables(parts), np.argsort(np.concatenate(rows)))
