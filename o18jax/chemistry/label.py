"""The labels, one in each entry of `LABELS`: where their sites are, and how search engines spell them."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from o18jax.chemistry.elements import O18_STEP
from o18jax.chemistry.modifications import named
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.sites import Sites
from o18jax.chemistry.unimod import Group

DEFAULT_LABEL = "c-terminus"
_ROUNDING = 0.02  # Da; engines write 2.9883 as 3

# The C-terminal residues at which each enzyme exchanges the carboxyl oxygens.
ENZYMES = {
    "trypsin": "KR",
    "lys-c": "K",
    "arg-c": "R",
    "glu-c": "DE",
    "chymotrypsin": "FLMWY",
    "any": "ABCDEFGHIJKLMNOPQRSTUVWXYZ",
}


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
        spellings = {self.group.mass: False, self.group.mass + O18_STEP: True, O18_STEP: True}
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


class Label(NamedTuple):
    name: str
    exchanging: int = 0  # oxygens of the C-terminus that the enzyme exchanges
    residues: tuple[Residue, ...] = ()
    # The label tells each site's share that was oxidised before, rather than a ratio of two samples.
    oxidation: bool = False
    counts: tuple[int, ...] = (0,)  # the numbers of one-step sites of an unknown peptide, the likeliest first

    def sites(self, exchanging: int, one_step: int) -> Sites:
        """The sites of an ion. Oxidation takes each site independently, which matters only with several."""
        return Sites(exchanging, one_step, self.oxidation and exchanging + one_step > 1)

    @property
    def usual(self) -> Sites:
        """The sites that are assumed for an ion without a sequence, and read for an ion without a site."""
        return self.sites(self.exchanging, self.counts[0])

    def light_form(self, peptide: Peptide) -> tuple[Peptide, int]:
        """The peptide without this label's 18O, and its number of one-step sites.

        Where the peptide's residues leave it open, only a heavy identification shows a site.
        """
        count = 0
        for residue in self.residues:
            written = residue.written(peptide)
            fits = {at: residue.fits(peptide.residues, at) for at in written}
            count += sum(heavy if fits[at] is None else bool(fits[at]) for at, heavy in written.items())
            peptide = residue.modified(peptide, list(written))
        return peptide, count

    def candidate_sites(self, peptide: Peptide, following: str = "") -> dict[int, bool | None]:
        """Each modified residue's position, and whether it `fits` when these residues follow the peptide."""
        letters = peptide.residues + following
        return {at: residue.fits(letters, at) for residue in self.residues for at in residue.written(peptide)}

    def site_positions(self, peptide: Peptide, count: int) -> list[int]:
        """The positions of the one-step sites of a peptide that is known to have so many."""
        fits = self.candidate_sites(peptide)
        certain, possible = ([at for at in fits if fits[at] is answer] for answer in (True, None))
        return sorted([*certain, *possible][:count])

    def completed(self, peptide: Peptide) -> Peptide:
        """The peptide with the light modification on every bare residue that could be a site."""
        for residue in self.residues:
            peptide = residue.modified(peptide, residue.bare(peptide))
        return peptide

    def is_carried_by(self, peptide: Peptide) -> bool:
        """Whether a search engine wrote this label's heavy form."""
        return (self.exchanging > 0 and peptide.label_mass > 0) or any(
            heavy for residue in self.residues for heavy in residue.written(peptide).values()
        )


LABELS = {
    label.name: label
    for label in (
        Label(DEFAULT_LABEL, exchanging=2),
        # Bettinger 2020, doi:10.1021/acs.jproteome.9b00505
        Label("methionine", residues=(Residue("M", "Oxidation"),), oxidation=True, counts=(1, 2)),
        Label(
            "glycosite",
            residues=(Residue("N", "Deamidated", ("[^P]", "[ST]"), "GT", rarely_followed_by=("[^P]", "C")),),
            counts=(1,),
        ),
    )
}


def is_deamidated(peptide: Peptide) -> bool:
    return any(Residue(letter, "Deamidated").written(peptide) for letter in "NQ")


class LabelError(ValueError):
    """A name that stands for no label."""


def label_named(text: object) -> Label:
    """The label that a text names: one of `LABELS`, or several joined with `+` in any order."""
    names = {name.strip() for name in str(text).lower().split("+")}
    if names - LABELS.keys():
        raise LabelError(f"label cannot be {text!r}: choose from {', '.join(LABELS)}, or join two with +.")
    first, *others = parts = [label for name, label in LABELS.items() if name in names]
    if not others:
        return first
    if alone := [label.name for label in parts if label.oxidation]:
        raise LabelError(
            f"label cannot be {text!r}: {alone[0]} measures oxidation within one sample, and the others "
            "compare two samples. One envelope cannot tell both."
        )
    exchanging = max(label.exchanging for label in parts)
    residues = tuple(residue for label in parts for residue in label.residues)
    counts = tuple(dict.fromkeys(count for label in parts for count in label.counts))
    return Label("+".join(label.name for label in parts), exchanging, residues, counts=counts)
