"""From identifications to the targets of one run."""

import numpy as np

from o18jax.chemistry.label import LABELS, Label
from o18jax.chemistry.proforma import parse_peptide
from o18jax.data.accessions import PROTEIN_COLUMNS
from o18jax.data.clusters import completed_sequences, describe_ions
from o18jax.data.identifications import Identifications
from o18jax.data.labelling import MOST_SITES, site_counts
from o18jax.data.tables import Column, Table, group_numbers, text_column


def other_label_warning(ids: Identifications, label: Label) -> list[str]:
    """Heavy matches tell which experiment was searched for."""
    chosen = label.name.split("+")
    others = {name: count for name, count in ids.heavy_matches.items() if count and name not in chosen}
    if not others:
        return []
    carried = [name for name in LABELS if ids.heavy_matches.get(name)]
    if any(LABELS[name].oxidation for name in carried):  # which joins no other label
        carried = [max(others, key=lambda name: others[name])]
    found = " and ".join(f"{count:,} matches carry the label {name}" for name, count in others.items())
    return [
        f"Warning: in {ids.source}, {found}, but the label is taken to be {label.name}. If that is not the "
        f"experiment, the ratios are wrong: use --label {'+'.join(carried)}"
    ]


def as_targets(ids: Identifications, label: Label) -> tuple[Table, list[str]]:
    """Also says what was made of the label's sites."""
    given = {
        name: ids.table.get(name)
        for name in ("sequence", "charge", "mass", "rt", *PROTEIN_COLUMNS, "contaminant")
    }
    notes = []
    if sequences := completed_sequences(ids["sequence"], label):
        given["sequence"] = text_column(sequences)
        written = " or ".join(f"{residue.light} of {residue.letter}" for residue in label.residues)
        notes.append(f"no sequence has {written}, so every possible site is taken to have it")
    targets = describe_ions(len(ids), label, **given)
    targets["identified"] = _identified_forms(ids, targets, label)
    counts = site_counts(targets, label, enzyme=None)
    if odd := int(targets["odd_isotopes"].sum()):
        notes.append(f"{odd} matches hold an element such as selenium, whose isotopes are not modelled")
    if label.residues and not targets["one_step_sites"].any():
        notes.append(f"no peptide has a residue for the label {label.name}")
    if (counts > MOST_SITES).any():
        notes.append(f"{(counts > MOST_SITES).sum()} matches have over {MOST_SITES} sites, and get no result")
    return targets, [f"{ids.source}: {note}" for note in notes]


def _identified_forms(ids: Identifications, targets: Table, label: Label) -> Column:
    """Over all the matches of each ion."""
    written = ids.table.get("identified", np.full(len(ids), "light"))
    heavy, light = written != "light", written != "heavy"
    if label.residues:
        carried = {
            text: bool(text) and label.is_carried_by(parse_peptide(text)) for text in set(ids["sequence"])
        }
        on_residue = np.array([carried[text] for text in ids["sequence"].tolist()])
        heavy, light = heavy | on_residue, light & ~on_residue
    ion = ion_numbers(targets)
    code = (np.bincount(ion, light) > 0) + 2 * (np.bincount(ion, heavy) > 0)
    return np.asarray(text_column(["", "light", "heavy", "both"])[code[ion]])


def ion_numbers(targets: Table) -> Column:
    return group_numbers(targets["sequence"], np.abs(targets["charge"]), targets["mass"].round(4))
