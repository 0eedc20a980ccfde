"""What every label has in common. `label_table.py` lists the labels, and reads their names.

A label has two or three *channels*, which are the samples that it tells apart. It says which sites a peptide
has, gives each ion its `Envelope`, and carries the `Readout` that says what the answer means.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.isotopes import Floats
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.readout import RATIO, Readout
from o18jax.chemistry.residue import Residue
from o18jax.chemistry.sites import OxygenSites, Sites
from o18jax.chemistry.tag_spelling import TagSite
from o18jax.chemistry.unimod import Group

Counts = NDArray[np.int64]

DEFAULT_LABEL = "c-terminus"
MOST_SITES = 8  # each count of oxygen sites needs its own compilation, and a digest hardly ever has more
TWO_CHANNELS, THREE_CHANNELS = ("light", "heavy"), ("light", "medium", "heavy")

# The C-terminal residues at which each enzyme exchanges the carboxyl oxygens.
ENZYMES = {
    "trypsin": "KR",
    "lys-c": "K",
    "arg-c": "R",
    "glu-c": "DE",
    "chymotrypsin": "FLMWY",
    "any": "ABCDEFGHIJKLMNOPQRSTUVWXYZ",
}


class LabelError(ValueError):
    """A name that stands for no label."""


class SiteCounts(NamedTuple):
    """How many sites of each kind the ions have."""

    exchanging: Counts  # [ion]: C-terminal oxygens that tell the channels apart
    one_step: Counts  # [ion]: all other sites
    by_kind: Counts  # [ion, kind]: a tag's sites, as `Label.kind_counts` gives them


class SiteGroup(NamedTuple):
    sites: Sites
    rows: NDArray[np.intp]


class Conversion(NamedTuple):
    """A residue that cells make from a labelled one, as they make proline from arginine."""

    letter: str
    forms: tuple[Group, ...]  # what one converted residue adds in each channel, which may be nothing
    description: str  # for the summary, such as "prolines were made from heavy arginine"

    @property
    def steps(self) -> tuple[float, ...]:
        return tuple(form.mass for form in self.forms)


@dataclass(frozen=True)
class Label(ABC):
    name: str
    channels: tuple[str, ...] = TWO_CHANNELS
    readout: Readout = RATIO
    exchanging: int = 0  # oxygens of the C-terminus that the enzyme exchanges in the heavy sample
    residues: tuple[Residue, ...] = ()  # those that take up one oxygen, and are reported as sites
    background: int = 0  # oxygens of the C-terminus that exchange in the light and the heavy form alike
    kinds: tuple[TagSite, ...] = field(default=(), kw_only=True)  # of the sites that take a fixed formula
    conversion: Conversion | None = field(default=None, kw_only=True)

    @property
    def uses_18o(self) -> bool:
        return bool(self.exchanging or self.residues)

    @property
    def method(self) -> str:
        """The name of the labelling method, such as 18O or SILAC."""
        return "18O"

    @property
    def reagents(self) -> tuple[str, ...]:
        """The name of each channel's reagent, as SDRF spells it."""
        return tuple(f"{self.method} {channel}" for channel in self.channels)

    def tags(self, channel: str) -> list[tuple[str, Group]]:
        """The tags that a channel's peptides carry, each after its residue's letter or `N_TERMINUS`."""
        forms = ((kind.place, kind.forms[self.channels.index(channel)]) for kind in self.kinds)
        return [(place, form) for place, form in forms if form.mass]

    @property
    @abstractmethod
    def usual(self) -> Sites:
        """The sites that are assumed for an ion without a sequence, and read for an ion without a site."""

    @property
    @abstractmethod
    def is_learnt(self) -> bool:
        """Whether the envelopes depend on more than the ratio, the reacted share and the purity.

        The rest, such as a tag's enrichment, is then learnt from each run before any ion is fitted.
        """

    @abstractmethod
    def groups(self, counts: SiteCounts) -> list[SiteGroup]:
        """The ions grouped by their sites. Those without a site, or with too many, get the `usual` ones."""

    @abstractmethod
    def envelope(self, sites: Sites, formula: Floats, by_kind: Counts) -> Envelope:
        """The envelopes of ions of one group, from their light forms' formulas [ion, element]."""

    @abstractmethod
    def channel_masses(self, sites: Sites, by_kind: Counts) -> Floats:
        """The daltons [ion, channel] from the light monoisotopic mass to each channel's main form."""

    @abstractmethod
    def light_form(self, peptide: Peptide) -> tuple[Peptide, int]:
        """The peptide as it is reported, without this label's isotopes, and its number of one-step sites."""

    @abstractmethod
    def channel_of(self, peptide: Peptide) -> str:
        """The channel whose form a search engine wrote."""

    @abstractmethod
    def in_channel(self, peptide: Peptide, channel: int) -> Peptide:
        """A reported peptide with the label written on it, as it is in the channel of this number."""

    def oxygen_sites(self, one_step: int) -> OxygenSites:
        """The 18O sites of a cleaved peptide with so many one-step sites. A tag has none."""
        return OxygenSites()

    def is_carried_by(self, peptide: Peptide) -> bool:
        """Whether a search engine wrote one of this label's heavier forms."""
        return self.channel_of(peptide) != "light"

    @property
    def usual_kind_counts(self) -> tuple[int, ...]:
        """The `kind_counts` that are assumed for an ion without a sequence."""
        return ()

    def kind_counts(self, peptide: Peptide) -> tuple[int, ...]:
        """How many of each kind of site a peptide has, for a label whose sites differ in mass."""
        return ()

    def site_totals(self, by_kind: Counts) -> Counts:
        """The number of one-step sites of ions with these `kind_counts`."""
        return np.asarray(by_kind.sum(axis=1))

    def missed_tags(self, peptides: Sequence[Peptide]) -> list[bool]:
        """Whether each peptide of one list has no tag at all, since it shows none where the others do."""
        return [False] * len(peptides)

    def light_additions(self, by_kind: Counts) -> tuple[Floats | float, Floats | float]:
        """The mass [ion] and the formula [ion, element] that the light channel has beyond its sequence."""
        return 0.0, 0.0

    def why_not_purity(self) -> str:
        """The reason why this label takes no purity, or an empty string if it does."""
        return ""

    def why_not_mass_alone(self) -> str:
        """The reason why ions need a sequence and a chromatogram, or an empty string if they do not."""
        return ""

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
