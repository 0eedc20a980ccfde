"""The labels that replace oxygens with 18O: at the C-terminus, on residues, or both."""

from dataclasses import dataclass

import numpy as np

from o18jax.chemistry.elements import O18_STEP
from o18jax.chemistry.isotopes import Floats
from o18jax.chemistry.label import MOST_SITES, Counts, Label, SiteCounts, SiteGroup
from o18jax.chemistry.modifications import mass_group
from o18jax.chemistry.oxygen_envelope import OxygenEnvelope
from o18jax.chemistry.peptide import Peptide
from o18jax.chemistry.sites import OxygenSites, Sites


@dataclass(frozen=True)
class OxygenLabel(Label):
    counts: tuple[int, ...] = (0,)  # the numbers of one-step sites of an unknown peptide, the likeliest first

    def sites(self, exchanging: int, one_step: int) -> OxygenSites:
        """The sites of an ion. Each site has a share of its own, which matters only with several."""
        independent = self.readout.is_share and exchanging + one_step > 1
        return OxygenSites(exchanging, one_step, independent, self.background)

    def oxygen_sites(self, one_step: int) -> OxygenSites:
        return self.sites(self.exchanging, one_step)

    @property
    def usual(self) -> OxygenSites:
        return self.sites(self.exchanging, self.counts[0])

    @property
    def likely_oxygen_sites(self) -> list[OxygenSites]:
        return [self.sites(self.exchanging, count) for count in self.counts]

    @property
    def is_learnt(self) -> bool:
        return self.background > 0

    def groups(self, counts: SiteCounts) -> list[SiteGroup]:
        pairs = np.column_stack([counts.exchanging, counts.one_step])
        pairs[(pairs.sum(axis=1) == 0) | (pairs.sum(axis=1) > MOST_SITES)] = self.usual[:2]
        key = pairs @ [MOST_SITES + 1, 1]
        return [
            SiteGroup(self.sites(*divmod(int(value), MOST_SITES + 1)), np.flatnonzero(key == value))
            for value in np.flatnonzero(np.bincount(key))
        ]

    def envelope(self, sites: Sites, formula: Floats, by_kind: Counts) -> OxygenEnvelope:
        assert isinstance(sites, OxygenSites)
        return OxygenEnvelope.of(formula, sites)

    def channel_masses(self, sites: Sites, by_kind: Counts) -> Floats:
        return np.tile(np.array(sites.starts) / 2 * O18_STEP, (len(by_kind), 1))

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

    def channel_of(self, peptide: Peptide) -> str:
        on_residue = any(heavy for residue in self.residues for heavy in residue.written(peptide).values())
        return "heavy" if on_residue or (self.exchanging > 0 and peptide.label_mass > 0) else "light"

    def in_channel(self, peptide: Peptide, channel: int) -> Peptide:
        sites = self.site_positions(peptide, self.light_form(peptide)[1]) if channel else []
        modifications = tuple(
            (at, mass_group(group.mass + O18_STEP) if at in sites else group)
            for at, group in peptide.modifications
        )
        atoms = self.background + self.exchanging * bool(channel)
        return Peptide(peptide.residues, modifications, atoms * O18_STEP)

    def completed(self, peptide: Peptide) -> Peptide:
        # With a background exchange, the label's modification is never fixed: the bare form is measured too.
        return peptide if self.background else super().completed(peptide)

    def why_not_mass_alone(self) -> str:
        if not self.background:
            return ""
        return "a deamidated peptide's peaks lie on those of its unmodified form, one dalton lower"
