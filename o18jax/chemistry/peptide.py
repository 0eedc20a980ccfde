"""A peptide with its modifications, apart from the 18O label."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import HYDROGEN, O18_STEP, WATER
from o18jax.chemistry.modifications import C_TERMINUS, CLEAVED_RESIDUES, N_TERMINUS, PeptideError
from o18jax.chemistry.unimod import Group, residues

MAX_LENGTH = 300
_WATER_FORMULA = (0, 2, 0, 1, 0)


class Split(NamedTuple):
    """A mass that was read as holding 18O, though it may as well be a tag, as K +4 may be."""

    position: int
    written: Group
    parts: tuple[Group, ...]  # what it was read as


class Peptide(NamedTuple):
    """A peptide whose positions count from 1; 0 is the N-terminus, and length + 1 the C-terminus."""

    residues: str
    modifications: tuple[tuple[int, Group], ...] = ()
    label_mass: float = 0.0  # of the 18O label that it was written with
    splits: tuple[Split, ...] = ()

    @property
    def mass(self) -> float:
        """The light form's neutral monoisotopic mass."""
        return _bare_mass(self.residues) + sum(group.mass for _, group in self.modifications)

    @property
    def label_atoms(self) -> int:
        return round(self.label_mass / O18_STEP)

    @property
    def literal(self) -> "Peptide":
        """The peptide with each of its `splits` as it was written, and not taken for 18O."""
        if not self.splits:
            return self
        groups, label_mass = list(self.modifications), self.label_mass
        for position, written, parts in self.splits:
            for part in parts:
                if (position, part) in groups:
                    groups.remove((position, part))
                elif part.is_label:
                    label_mass -= part.mass
            groups.append((position, written))
        return Peptide(self.residues, tuple(sorted(groups)), round(label_mass, 6) + 0.0)

    @property
    def odd_isotopes(self) -> bool:
        return "U" in self.residues or any(group.odd_isotopes for _, group in self.modifications)

    @property
    def proforma(self) -> str:
        if not self.modifications:
            return self.residues
        parts = ["", *self.residues, ""]
        for position, group in self.modifications:
            parts[position] += f"[{group.name}]"
        return (parts[0] and parts[0] + "-") + "".join(parts[1:-1]) + (parts[-1] and "-" + parts[-1])


@lru_cache(maxsize=1 << 16)
def _bare_mass(letters: str) -> float:
    table = residues()
    return WATER + sum([table[letter].mass for letter in letters])


def build_peptide(
    letters: str, modifications: Iterable[tuple[int, Group]] = (), splits: Iterable[Split] = ()
) -> Peptide:
    """A checked peptide with its modifications sorted, and the C-terminal label set aside in `label_mass`."""
    if not 0 < len(letters) <= MAX_LENGTH:
        raise PeptideError(f"a peptide has 1 to {MAX_LENGTH} residues, not {len(letters)}")
    if unknown := set(letters) - residues().keys():
        raise PeptideError(f"'{min(unknown)}' is not a residue of known mass")
    kept, label_mass, modifications = [], 0.0, list(modifications)
    for position, group in modifications:
        if not 0 <= position <= len(letters) + 1:
            raise PeptideError(f"{letters} has no position {position} for the modification {group.name}")
        if group.is_label and _is_terminal_label(letters, position, group, modifications):
            label_mass += group.mass
        elif abs(group.mass) > 0.002:  # engines write rounding errors of bare termini as modifications
            kept.append((1 if group.name.endswith("pyro-Glu") else position, group))
    return Peptide(letters, tuple(sorted(kept)), label_mass, tuple(splits))


def _is_terminal_label(letters: str, position: int, label: Group, others: list[tuple[int, Group]]) -> bool:
    """Whether 18O at this position stands for the C-terminal label, and is not the residue's own.

    A search for the label on every K and R may put it on any of them. Any other inner residue owns a single
    atom, and also the atoms that come with another modification, such as an oxidation.
    """
    if not 0 < position < len(letters) or letters[position - 1] in CLEAVED_RESIDUES:
        return True
    is_modified = any(at == position and not group.is_label for at, group in others)
    return label.mass > 1.5 * O18_STEP and not is_modified


def unmodified_mass(letters: str, position: int) -> float:
    """The mass of the bare residue at this position, or that of the H or OH of a terminus."""
    if not 0 < position <= len(letters):
        return HYDROGEN if position <= 0 else WATER - HYDROGEN
    return residues()[letters[position - 1]].mass if letters[position - 1] in residues() else 0.0


def sites_at(letters: str, position: int) -> str:
    """The residue or terminus that a modification at this position may sit on; both for the last residue."""
    if position <= 0:
        return N_TERMINUS
    return letters[position - 1 : position] + (C_TERMINUS if position >= len(letters) else "")


def formulas(peptides: Sequence[Peptide]) -> NDArray[np.float64]:
    """The peptides' atom counts [peptide, element]."""
    by_letter = np.zeros((128, len(_WATER_FORMULA)))
    for letter, group in residues().items():
        by_letter[ord(letter)] = group.formula
    letters = np.frombuffer("".join(peptide.residues for peptide in peptides).encode(), np.uint8)
    lengths = np.array([len(peptide.residues) for peptide in peptides], int)
    counts = np.add.reduceat(by_letter[letters], np.cumsum(lengths) - lengths) + _WATER_FORMULA
    added = [(row, group.formula) for row, each in enumerate(peptides) for _, group in each.modifications]
    if added:
        np.add.at(counts, *map(np.array, zip(*added, strict=True)))
    return np.asarray(np.maximum(counts, 0.0))
