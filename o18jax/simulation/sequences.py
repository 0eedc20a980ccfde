"""Gives made-up peptides the sites that a label needs."""

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.chemistry.modifications import N_TERMINUS
from o18jax.chemistry.proforma import parse_peptide

_ENRICHED_SHARE = 0.5  # this share of the peptides gets an extra site, if few have one by themselves
_MISSED_CLEAVAGE_SHARE, _ACETYLATED_SHARE = 0.2, 0.02
_CLEAVED = "KR"


def with_sites(sequence: str, label: Label, random: np.random.Generator) -> str:
    """The sequence as it is reported in an experiment with this label."""
    if label.kinds:
        return _for_tag(sequence, label, random)
    if not label.residues:
        return sequence
    for residue in label.residues:
        if random.random() < _ENRICHED_SHARE:
            sequence = residue.letter + residue.example + sequence
    return label.completed(parse_peptide(sequence)).proforma


def _for_tag(sequence: str, label: Label, random: np.random.Generator) -> str:
    """The sequence, sometimes with a missed cleavage, an extra site or a blocked N-terminus."""
    if random.random() < _MISSED_CLEAVAGE_SHARE:
        sequence = random.choice(list("AELSV")) + random.choice(list(_CLEAVED)) + "E" + sequence
    if sequence.startswith("P"):  # trypsin does not cut before a proline
        sequence = "A" + sequence
    for kind in label.kinds:
        if kind.place not in _CLEAVED + N_TERMINUS and random.random() < _ENRICHED_SHARE:
            sequence = kind.place + sequence
        if not kind.is_metabolic:  # a tag on cysteine takes the place of the alkylation
            sequence = sequence.replace(f"{kind.place}[Carbamidomethyl]", kind.place)
    return "[Acetyl]-" * (random.random() < _ACETYLATED_SHARE) + sequence
