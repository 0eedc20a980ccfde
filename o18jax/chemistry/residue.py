"""A residue that takes up one oxygen from the labelling reagent, and how search engines spell it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from o18jax.chemistry.elements import O18_STEP
from o18jax.chemistry.modifications import named
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.unimod import Group

_ROUNDING = 0.02  # Da; engines write 2.9883 as 3


class Residue(NamedTuple):
    """A residue that takes up one oxygen in one step. Its heavy form is the light one with 18O."""

    letter: str
    light: str  # the modification's name in Unimod
    followed_by: Sequence[str] = ()  # a regular expression for each of the next residues
    example: str = ""  # next residues that fit `followed_by`, for simulations
    rarely_followed_by: Sequence[str] = ()  # a motif that is a site only where the heavy form shows it

    @property
    def group(self) -> Group:
        return named(self.light)

    @property
    def heavy_mass(self) -> float:
        return self.group.mass + O18_STEP

    def fits(self, letters: str, position: int) -> bool | None:
        """Whether the residues after this one make it a site.

        The answer is None if they leave it open: they end too soon, or are the rare motif.
        """
        after = letters[position : position + len(self.followed_by)]

        def agree_with(motif: Sequence[str]) -> bool:
            return all(re.fullmatch(*pair) for pair in zip(motif, after, strict=False))

        if agree_with(self.followed_by):
            return len(after) == len(self.followed_by) or None
        return None if self.rarely_followed_by and agree_with(self.rarely_followed_by) else False

    def written(self, peptide: Peptide) -> dict[int, bool]:
        """The positions that carry the modification, and whether each is written heavy.

        The mass on the residue decides, so that any name, formula or stack of parts is recognised. 18O
        alone means that the engine left out a fixed light modification.
        """
        masses: dict[int, float] = {}
        for position, group in peptide.modifications:
            if position and peptide.residues[position - 1 : position] == self.letter:
                masses[position] = masses.get(position, 0.0) + group.mass
        if not masses:
            return {}  # without loading Unimod
        spellings = {self.group.mass: False, self.heavy_mass: True, O18_STEP: True}
        return {
            position: heavy
            for position, mass in masses.items()
            for known, heavy in spellings.items()
            if abs(mass - known) < _ROUNDING
        }

    def modified(self, peptide: Peptide, positions: Sequence[int]) -> Peptide:
        """The peptide with the light modification, and no other, at these positions."""
        others = [(at, group) for at, group in peptide.modifications if at not in positions]
        own = [(at, self.group) for at in positions]
        return peptide._replace(modifications=tuple(sorted(others + own)))

    def bare(self, peptide: Peptide) -> list[int]:
        """The positions that would be sites if they were modified."""
        taken = {at for at, _ in peptide.modifications}
        places = (at for at, letter in enumerate(peptide.residues, 1) if letter == self.letter)
        return [at for at in places if at not in taken and self.fits(peptide.residues, at)]


DEAMIDATING = (Residue("N", "Deamidated", example="G"), Residue("Q", "Deamidated"))


def is_deamidated(peptide: Peptide) -> bool:
    return any(residue.written(peptide) for residue in DEAMIDATING)
