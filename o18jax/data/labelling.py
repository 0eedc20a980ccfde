"""A label as it applies to a table of ions: each one's sites, and the groups that share a design matrix."""

from collections.abc import Mapping, Sequence

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.label import ENZYMES, Label, LabelError, SiteCounts, SiteGroup
from o18jax.chemistry.label_table import label_named
from o18jax.chemistry.sites import Sites
from o18jax.data.errors import InputError
from o18jax.data.tables import Column, Table, concatenate_tables, is_among, take_rows

_FEWEST_TERMINI, _LEAST_CLEAVED = 5, 0.7  # an enzyme fits if it explains this share of so many peptides' ends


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
    """Each ion's count of all sites, exchanging and one-step."""
    return np.asarray(exchanging_sites(ions, label, enzyme) + ions["one_step_sites"])


def site_groups(ions: Table, label: Label, enzyme: str | None = None) -> list[SiteGroup]:
    """The ions grouped by their sites, with the largest group first. No ions give one empty group."""
    counts = SiteCounts(exchanging_sites(ions, label, enzyme), ions["one_step_sites"], _by_kind(ions))
    groups = label.groups(counts)
    return sorted(groups, key=lambda group: -len(group.rows)) or [SiteGroup(label.usual, np.zeros(0, int))]


def envelope_of(ions: Table, label: Label, sites: Sites) -> Envelope:
    """The envelopes of ions that all have these sites."""
    return label.envelope(sites, ions["formula"], _by_kind(ions))


def channel_starts(ions: Table, label: Label) -> Column:
    """The peak [ion, channel] at which each channel's main form begins, as extraction reads it."""
    starts = np.zeros((len(ions["terminus"]), len(label.channels)), int)
    for sites, rows in site_groups(ions, label):
        starts[rows] = sites.starts
    return starts


def channel_masses(ions: Table, label: Label) -> Column:
    """The daltons [ion, channel] from each ion's `mass` to each channel's main form."""
    masses = np.zeros((len(ions["terminus"]), len(label.channels)))
    for sites, rows in site_groups(ions, label):
        masses[rows] = label.channel_masses(sites, _by_kind(ions)[rows])
    return masses


def channel_shifts(ions: Table, label: Label) -> Table:
    """Returns a column for each heavier channel: the whole daltons by which it lies above the light one."""
    masses = channel_masses(ions, label)
    shifts = (masses - masses[:, :1]).round().astype(int)
    return dict(zip(label.channels[1:], shifts.T[1:], strict=True))


def peak_distances(ions: Table, label: Label) -> list[list[int]]:
    """Returns the whole daltons from each ion's light monoisotopic peak to each of its stored peaks."""
    found: list[list[int]] = [[] for _ in ions["mass"]]
    for sites, rows in site_groups(ions, label):
        isotopes = envelope_of(take_rows(ions, rows), label, sites).isotopes
        for row, own in zip(rows, isotopes.tolist(), strict=True):
            found[row] = own
    return found


def _by_kind(ions: Table) -> Column:
    return ions.get("tag_sites", np.zeros((len(ions["one_step_sites"]), 0), int))


def in_order(parts: Sequence[Table], rows: Sequence[Column]) -> Table:
    """Joins the tables of several groups, and puts each row back at the place that `rows` gives it."""
    if len(parts) == 1:
        return parts[0]
    return take_rows(concatenate_tables(parts), np.argsort(np.concatenate(rows)))
