"""The ions that extraction looks for, and how a list of identifications becomes such targets."""

from dataclasses import dataclass

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.label import MOST_SITES, Label, SiteGroup
from o18jax.chemistry.label_table import LABELS
from o18jax.chemistry.proforma import parse_peptide
from o18jax.chemistry.sites import Sites
from o18jax.data.accessions import PROTEIN_COLUMNS
from o18jax.data.clusters import completed_sequences, describe_ions
from o18jax.data.identifications import SEARCH_COLUMNS, Identifications
from o18jax.data.labelling import channel_masses, envelope_of, site_counts, site_groups
from o18jax.data.notes import Note
from o18jax.data.site_evidence import possible_sites
from o18jax.data.tables import Column, Table, group_numbers, row_count, take_rows, text_column


@dataclass(frozen=True)
class Targets:
    """Ions of known mass and charge, usually with a retention time. An ion may have several rows."""

    ions: Table  # the columns of `describe_ions`, which the clusters inherit
    label: Label

    def __len__(self) -> int:
        return row_count(self.ions)

    @property
    def mass(self) -> Column:
        return self.ions["mass"]

    @property
    def charge(self) -> Column:
        return self.ions["charge"]

    @property
    def rt(self) -> Column:
        return self.ions["rt"]

    @property
    def channel_masses(self) -> Column:
        """The daltons [target, channel] from `mass` to each channel's main form."""
        return channel_masses(self._as_read, self.label)

    def envelope(self, sites: Sites) -> Envelope:
        """The envelopes of targets that all have these sites."""
        return envelope_of(self.ions, self.label, sites)

    @property
    def _as_read(self) -> Table:
        """The ions with all their possible sites, so that a cluster is whole however those are settled."""
        return self.ions | {"one_step_sites": self.ions.get("possible_sites", self.ions["one_step_sites"])}

    def take(self, rows: Column | slice) -> "Targets":
        return Targets(take_rows(self.ions, rows), self.label)

    def with_columns(self, **columns: Column) -> "Targets":
        return Targets(self.ions | columns, self.label)

    def site_groups(self) -> list[SiteGroup]:
        return site_groups(self._as_read, self.label)

    def ion_numbers(self) -> Column:
        """A number for each row, which the rows of one sequence, charge and mass share."""
        return group_numbers(self.ions["sequence"], np.abs(self.charge), self.mass.round(4))


def other_label_warning(ids: Identifications, label: Label) -> list[Note]:
    """Warns if the list's heavy matches carry another label than the one that was chosen."""
    chosen = label.name.split("+")
    others = {name: count for name, count in ids.heavy_matches.items() if count and name not in chosen}
    if not others:
        return []
    carried = [name for name in LABELS if ids.heavy_matches.get(name)]
    if any(LABELS[name].readout.is_share for name in carried):  # a share cannot be joined with another label
        carried = [max(others, key=lambda name: others[name])]
    found = " and ".join(f"{count:,} matches carry the label {name}" for name, count in others.items())
    advice = f"If that is not the experiment, the ratios are wrong: use --label {'+'.join(carried)}"
    return [Note.warning(f"{found}, but the label is taken to be {label.name}. {advice}").about(ids.source)]


def as_targets(ids: Identifications, label: Label) -> tuple[Targets, list[Note]]:
    """One target for each match, and notes on what was assumed about the label's sites."""
    copied = ("sequence", "charge", "mass", "rt", *PROTEIN_COLUMNS, "contaminant")
    given, notes = {name: ids.table.get(name) for name in copied}, []
    if sequences := completed_sequences(ids["sequence"], label):
        given["sequence"] = text_column(sequences)
        written = " or ".join(f"{residue.light} of {residue.letter}" for residue in label.residues)
        notes.append(f"no sequence has {written}, so every possible site is taken to have it")
    ions = describe_ions(len(ids), label, **given)
    ions["identified"] = _identified_forms(ids, Targets(ions, label).ion_numbers(), label)
    ions |= {name: ids[name] for name in SEARCH_COLUMNS if name in ids.table}
    possible = possible_sites(ions["sequence"], label) if label.residues else ions["one_step_sites"]
    if (possible > ions["one_step_sites"]).any():
        ions["possible_sites"] = possible
    counts = site_counts(ions, label, enzyme=None)
    if odd := int(ions["odd_isotopes"].sum()):
        notes.append(f"{odd} matches hold an element such as selenium, whose isotopes are not modelled")
    if label.residues and len(ids) and not possible.any():
        notes.append(f"no peptide has a residue for the label {label.name}")
    if (counts > MOST_SITES).any():
        notes.append(f"{(counts > MOST_SITES).sum()} matches have over {MOST_SITES} sites, and get no result")
    return Targets(ions, label), [Note(note).about(ids.source) for note in notes]


def _identified_forms(ids: Identifications, ion: Column, label: Label) -> Column:
    """For each match, the forms in which any match found its ion: `light`, `heavy` or `both`."""
    written = ids.table.get("identified", np.full(len(ids), "light"))
    heavy, light = written != "light", written != "heavy"
    if label.residues:
        carried = {text for text in set(ids["sequence"]) if text and label.is_carried_by(parse_peptide(text))}
        on_residue = np.array([text in carried for text in ids["sequence"].tolist()])
        heavy, light = heavy | on_residue, light & ~on_residue
    code = (np.bincount(ion, light) > 0) + 2 * (np.bincount(ion, heavy) > 0)
    return np.asarray(text_column(["", "light", "heavy", "both"])[code[ion]])
