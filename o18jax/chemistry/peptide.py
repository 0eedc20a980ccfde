"""A peptide with its modifications, apart from the 18O label."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import O18_STEP, WATER
from o18jax.chemistry.modifications import C_TERMINUS, N_TERMINUS, PeptideError
from o18jax.chemistry.unimod import Group, residues

MAX_LENGTH = 300
_WATER_FORMULA = (0, 2, 0, 1, 0)


class Peptide(NamedTuple):
    """A peptide whose positions count from 1; 0 is the N-terminus, and length + 1 the C-terminus."""

    residues: str
    modifications: tuple[tuple[int, Group], ...] = ()
    label_mass: float = 0.0  # of the 18O label that it was written with

    @property
    def mass(self) -> float:
        """The light form's neutral monoisotopic mass."""
        return _bare_mass(self.residues) + sum(group.mass for _, group in self.modifications)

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


def build_peptide(letters: str, modifications: Iterable[tuple[int, Group]] = ()) -> Peptide:
    """A checked peptide with its modifications sorted, and the C-terminal label set aside in `label_mass`.

    A search for the label on every K and R may put it on any of them. It is still the C-terminal label.
    """
    if not 0 < len(letters) <= MAX_LENGTH:
        raise PeptideError(f"a peptide has 1 to {MAX_LENGTH} residues, not {len(letters)}")
    if unknown := set(letters) - residues().keys():
        raise PeptideError(f"'{min(unknown)}' is not a residue of known mass")
    kept, label_mass = [], 0.0
    for position, group in modifications:
        if not 0 <= position <= len(letters) + 1:
            raise PeptideError(f"{letters} has no position {position} for the modification {group.name}")
        # One 18O on an inner M or N is that of a one-step label.
        one_step = (
            0 < position < len(letters) and letters[position - 1] in "MN" and group.mass < 1.5 * O18_STEP
        )
        if group.is_label and not one_step:
            label_mass += group.mass
        elif abs(group.mass) > 0.002:  # engines write rounding errors of bare termini as modifications
            kept.append((1 if group.name.endswith("pyro-Glu") else position, group))
    return Peptide(letters, tuple(sorted(kept)), label_mass)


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
