"""The labels that give each channel a fixed formula at each site: SILAC, dimethyl and other tags."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import ABUNDANCES, ELEMENTS, ISOTOPE_SHIFTS, NATURAL_STEP
from o18jax.chemistry.isotopes import Floats, exact_pattern, exact_shifts
from o18jax.chemistry.label import Counts, Label, LabelError, SiteCounts, SiteGroup
from o18jax.chemistry.modifications import N_TERMINUS
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.sites import WIDEST_GAP, Sites, TagSites
from o18jax.chemistry.tag_envelope import TagEnvelope
from o18jax.chemistry.tag_spelling import TagSite, read_tags, with_tags
from o18jax.chemistry.unimod import Group

UNKNOWN = -1  # the count of convertible residues of an ion without a sequence
CONVERTIBLE_PER_DALTON = 0.05 / 111  # one residue in twenty is a proline, and a residue weighs 111 Da
_SATELLITE_PEAKS = 3
_ODDS = 4  # how many times more peptides must be written one way than the other, to show a list's habit
_MOST_UNKNOWN_SITES = 3  # an ion without a sequence is tried with up to so many sites
_HEAVY_ATOMS = re.compile(r"\[(\d+)([A-Z][a-z]?)(-?\d*)\]")
_LIGHTEST_ISOTOPE = {"C": 12, "H": 1, "N": 14, "O": 16, "S": 32}
_MEAN_NEUTRONS = np.array([np.arange(len(shares)) @ shares for shares in ABUNDANCES.values()])


class _Isotopes(NamedTuple):
    """The labelled atoms of one group."""

    atoms: int
    mass: float  # what they weigh beyond their elements' lightest isotopes
    deuterium: int


@dataclass(frozen=True)
class TagLabel(Label):
    """An ion's `kind_counts` count each of `kinds`, and then the residues of any `conversion`."""

    family: str = field(default="tag", kw_only=True)
    reagent_names: tuple[str, ...] = field(default=(), kw_only=True)  # where SDRF has its own

    def __post_init__(self) -> None:
        gaps = np.diff(np.round(self._masses / NATURAL_STEP), axis=1)
        if (gaps < 0).any() or (gaps == 1).any() or not gaps.any(axis=0).all():
            raise LabelError("name the channels from the lightest to the heaviest, at least 2 Da apart")
        _ = self._isotopes  # which refuses an isotope that is not modelled

    @property
    def usual(self) -> TagSites:
        return self._sites(self._gaps(np.array([self.usual_kind_counts]))[0])

    @property
    def method(self) -> str:
        return self.family

    @property
    def reagents(self) -> tuple[str, ...]:
        return self.reagent_names or super().reagents

    @property
    def is_learnt(self) -> bool:
        return True

    @property
    def usual_kind_counts(self) -> tuple[int, ...]:
        return self.likely_kind_counts[0]

    @cached_property
    def likely_kind_counts(self) -> list[tuple[int, ...]]:
        """The `kind_counts` that an ion without a sequence may have, with the fewest sites first.

        Of several that put the channels at the same masses, only the first is listed.
        """
        likely = [at for at, kind in enumerate(self.kinds) if not kind.only_if_written]
        found = dict[tuple[float, ...], tuple[int, ...]]()
        for sites in range(1, _MOST_UNKNOWN_SITES + 1):
            for chosen in combinations_with_replacement(likely, sites):
                counts = [chosen.count(at) for at in range(len(self.kinds))]
                termini = sum(self.kinds[at].place == N_TERMINUS for at in chosen)
                if termini <= 1 and self._gaps(np.array([counts])).all():
                    masses = tuple(np.round(counts @ self._masses, 3))
                    found.setdefault(masses, (*counts, *[UNKNOWN] * bool(self.conversion)))
        return list(found.values())

    def kind_counts(self, peptide: Peptide) -> tuple[int, ...]:
        return read_tags(peptide, self._written_kinds).counts

    def site_totals(self, by_kind: Counts) -> Counts:
        """An ion has no site if two of its channels have the same mass."""
        return np.asarray(by_kind[:, : len(self.kinds)].sum(axis=1) * self._gaps(by_kind).all(axis=1))

    def light_form(self, peptide: Peptide) -> tuple[Peptide, int]:
        tags = read_tags(peptide, self._written_kinds)
        return tags.untagged, int(self.site_totals(np.array([tags.counts]))[0])

    def channel_of(self, peptide: Peptide) -> str:
        return self.channels[read_tags(peptide, self.kinds).channel]

    def missed_tags(self, peptides: Sequence[Peptide]) -> list[bool]:
        if all(kind.is_metabolic for kind in self.kinds):
            return [False] * len(peptides)
        read = [read_tags(peptide, self.kinds) for peptide in peptides]
        is_bare = [any(tags.counts) and not tags.written for tags in read]
        whole = [tags.channel for tags in read if any(tag.is_whole for tag in tags.written)]
        # A few tags among many bare peptides are those of a list whose light tag is fixed and unwritten.
        writes = _ODDS * whole.count(0) >= sum(is_bare) or len(whole) >= _ODDS * sum(is_bare)
        return is_bare if writes else [False] * len(peptides)

    def in_channel(self, peptide: Peptide, channel: int) -> Peptide:
        return with_tags(peptide, self.kinds, channel)

    def light_additions(self, by_kind: Counts) -> tuple[Floats, Floats]:
        counts, light = by_kind[:, : len(self.kinds)], [kind.forms[0] for kind in self.kinds]
        return counts @ [form.mass for form in light], counts @ np.array([form.formula for form in light])

    def why_not_purity(self) -> str:
        if any(kind.is_metabolic for kind in self.kinds):
            return ""
        return "a peptide that missed its tag has another mass, and the reagent's enrichment is learnt"

    def groups(self, counts: SiteCounts) -> list[SiteGroup]:
        gaps, which = np.unique(self._gaps(self._as_read(counts.by_kind)), axis=0, return_inverse=True)
        return [SiteGroup(self._sites(own), np.flatnonzero(which == at)) for at, own in enumerate(gaps)]

    def channel_masses(self, sites: Sites, by_kind: Counts) -> Floats:
        return np.asarray(self._as_read(by_kind) @ self._masses)

    def envelope(self, sites: Sites, formula: Floats, by_kind: Counts) -> TagEnvelope:
        assert isinstance(sites, TagSites)
        counts, pattern = self._as_read(by_kind), exact_pattern(formula, sites.peaks)
        atoms, mass, deuterium = (counts @ values for values in self._isotopes)
        neutrons = np.array([[form.formula @ _MEAN_NEUTRONS for form in kind.forms] for kind in self.kinds])
        convertible, steps = None, np.zeros(len(self.channels))
        if self.conversion:
            expected = CONVERTIBLE_PER_DALTON * _monoisotopic_mass(formula)
            convertible = np.where(by_kind[:, -1] == UNKNOWN, expected, by_kind[:, -1])
            steps = np.array(self.conversion.steps)
        return TagEnvelope(
            sites,
            pattern,
            exact_shifts(formula, pattern),
            convertible,
            masses=counts @ self._masses,
            heavy_atoms=atoms,
            atom_step=mass / np.maximum(atoms, 1),
            deuterium_atoms=deuterium,
            extra_neutrons=counts @ (neutrons - neutrons[:, :1]),
            converted_step=np.tile(steps, (len(counts), 1)),
        )

    @cached_property
    def _written_kinds(self) -> tuple[TagSite, ...]:
        """The `kinds`, and the convertible residue, since a search may have found a satellite."""
        if not self.conversion:
            return self.kinds
        return (*self.kinds, TagSite(self.conversion.letter, self.conversion.forms, is_metabolic=True))

    @cached_property
    def _masses(self) -> Floats:
        """What one site of each kind adds to each channel [kind, channel], beyond the light channel."""
        masses = np.array([[form.mass for form in kind.forms] for kind in self.kinds])
        return np.asarray(masses - masses[:, :1])

    @cached_property
    def _isotopes(self) -> Floats:
        """The fields of `_Isotopes` [field, kind, channel]."""
        isotopes = [[_labelled_atoms(form) for form in kind.forms] for kind in self.kinds]
        return np.moveaxis(np.array(isotopes), -1, 0)

    def _as_read(self, by_kind: Counts) -> Counts:
        """The counts [ion, kind] of the sites alone. An ion without a site is read with the usual ones."""
        counts = by_kind[:, : len(self.kinds)]
        has_site = self._gaps(counts).all(axis=1, keepdims=True)
        return np.where(has_site, counts, self.usual_kind_counts[: len(self.kinds)])

    def _gaps(self, by_kind: Counts) -> Counts:
        """The number of peaks [ion, channel - 1] from each channel's start to the next one's."""
        daltons = np.round(by_kind[:, : len(self.kinds)] @ self._masses / NATURAL_STEP).astype(np.int64)
        return np.asarray(np.minimum(np.diff(daltons, axis=1), WIDEST_GAP))

    def _sites(self, gaps: Counts) -> TagSites:
        return TagSites((0, *np.cumsum(gaps).tolist()), _SATELLITE_PEAKS * bool(self.conversion))


def heavy_atoms(group: Group) -> Counter[tuple[str, int]]:
    """The atoms that a group's ProForma formula has in square brackets, by element and extra neutrons."""
    found = Counter[tuple[str, int]]()
    for number, element, written in _HEAVY_ATOMS.findall(group.name):
        atoms, neutrons = int(written or 1), int(number) - _LIGHTEST_ISOTOPE.get(element, 0)
        if atoms < 0 or not 0 <= neutrons < len(ISOTOPE_SHIFTS.get(element, ())):
            raise LabelError(f"[{number}{element}{written}] is not an isotope of {', '.join(ELEMENTS)}")
        if neutrons:
            found[element, neutrons] += atoms
    return found


def _labelled_atoms(group: Group) -> _Isotopes:
    atoms = heavy_atoms(group)
    mass = sum(count * ISOTOPE_SHIFTS[element][neutrons] for (element, neutrons), count in atoms.items())
    return _Isotopes(atoms.total(), mass, atoms["H", 1])


def _monoisotopic_mass(formula: Floats) -> Floats:
    return np.asarray(formula @ list(_LIGHTEST_ISOTOPE.values()))
