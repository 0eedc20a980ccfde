"""The ions that extraction looks for, and how a list of identifications becomes such targets."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from o18jax.chemistry.carried_labels import other_label
from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.label import MOST_SITES, Label, SiteGroup
from o18jax.chemistry.proforma import parse_peptide
from o18jax.chemistry.sites import Sites
from o18jax.data.accessions import PROTEIN_COLUMNS
from o18jax.data.identifications import SEARCH_COLUMNS, Identifications, forms_name, named_channels
from o18jax.data.ions import completed_sequences, describe_ions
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
    """Warns if the list's matches carry another label than the one that was chosen."""
    if not (other := other_label(ids.spellings, ids.matches, label)):
        return []
    found = " and ".join(f"{count:,} matches carry the label {name}" for name, count in other.found.items())
    advice = f"If that is not the experiment, the ratios are wrong: use --label {other.fitting}"
    return [Note.warning(f"{found}, but the label is taken to be {label.name}. {advice}").about(ids.source)]


def other_label_advice(ids: Identifications, label: Label) -> str:
    """A sentence that names the label that would fit a refused list. Empty if the chosen one fits."""
    other = other_label(ids.spellings, ids.matches, label)
    return f"The matches carry another label than {label.name}: use --label {other.fitting}" if other else ""


def as_targets(ids: Identifications, label: Label) -> tuple[Targets, list[Note]]:
    """One target for each match, and notes on what was assumed about the label's sites."""
    copied = ("charge", "mass", "rt", *PROTEIN_COLUMNS, "contaminant")
    sequences, notes = ids["sequence"], []
    if completed := completed_sequences(sequences, label):
        sequences = text_column(completed)
        written = " or ".join(f"{residue.light} of {residue.letter}" for residue in label.residues)
        notes.append(f"no sequence has {written}, so every possible site is taken to have it")
    if label.kinds and "literal" in ids.table:
        sequences = np.where(ids["literal"] != "", ids["literal"], sequences)
    given = {name: ids.table.get(name) for name in copied} | {"sequence": sequences}
    ions = describe_ions(len(ids), label, **given)
    if (is_bare := _without_tags(ids, sequences, label)).any():
        ions = describe_ions(len(ids), label, tag_sites=ions["tag_sites"] * ~is_bare[:, None], **given)
        notes.append(f"{is_bare.sum()} matches have no tag where the others have one, and get no ratio")
    ions["identified"] = _identified_forms(ids, sequences, Targets(ions, label).ion_numbers(), label)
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


def _without_tags(ids: Identifications, sequences: Column, label: Label) -> Column:
    """Whether each match's peptide missed all its tags, which only a list that writes tags can show."""
    is_bare, sources = np.zeros(len(ids), bool), ids.table.get("source", np.full(len(ids), ""))
    for source in set(sources.tolist()) if label.kinds else ():
        rows = np.flatnonzero((sources == source) & (sequences != ""))
        is_bare[rows] = label.missed_tags([parse_peptide(text) for text in sequences[rows].tolist()])
    return is_bare


def _identified_forms(ids: Identifications, sequences: Column, ion: Column, label: Label) -> Column:
    """Returns the channels in which each match's ion was identified, such as `light`, `heavy` or `both`."""
    flagged = ids.table.get("identified", np.full(len(ids), "light"))
    if label.usual.background:  # the C-terminal label is then on every form
        flagged = np.full(len(ids), "light")
    texts = set(sequences.tolist()) - {""} if label.residues or label.kinds else ()
    written = {text: label.channel_of(parse_peptide(text)) for text in texts}
    found = defaultdict[int, set[str]](set)
    for number, text, flag in zip(ion.tolist(), sequences.tolist(), flagged.tolist(), strict=True):
        channel = written.get(text, "light")
        found[number].update(named_channels(flag) if channel == "light" else [channel])
    # A label of two channels may be the light and the medium one of a search for three.
    held = ({own if own in label.channels else "heavy" for own in channels} for channels in found.values())
    names = dict(zip(found, (forms_name(own, len(label.channels)) for own in held), strict=True))
    return text_column(names[number] for number in ion.tolist())
