"""The envelopes of the 18O labels. Their peaks are one dalton apart, and each 18O moves a form by two."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import NATURAL_STEP, O18_STEP
from o18jax.chemistry.envelope import FINE_ABOVE, FINE_BELOW, Blends, Envelope, moved_up
from o18jax.chemistry.isotopes import Floats, exact_pattern, exact_shifts
from o18jax.chemistry.sites import OxygenSites, convolve, repeated, site_shares

_TYPICAL_INCORPORATION = 0.85


@dataclass(frozen=True)
class OxygenEnvelope(Envelope):
    """The isotope envelopes of an 18O label, whose forms are the molecules with 0, 1, 2... atoms of 18O."""

    sites: OxygenSites

    @classmethod
    def of(cls, formula: Floats, sites: OxygenSites) -> Self:
        pattern = exact_pattern(formula, sites.peaks)
        return cls(sites, pattern, exact_shifts(formula, pattern))

    def placed(self, natural: Floats) -> Floats:
        peaks = natural.shape[-1]
        forms = np.zeros((*natural.shape[:-1], self.sites.atoms + 1, peaks))
        for atoms in range(min(self.sites.atoms + 1, (peaks + 1) // 2)):
            forms[..., atoms, 2 * atoms :] = natural[..., : peaks - 2 * atoms]
        return forms

    @property
    def form_starts(self) -> tuple[int, ...]:
        return tuple(range(0, self.sites.shift + 1, 2))

    @property
    def isotopes(self) -> NDArray[np.intp]:
        return np.broadcast_to(np.arange(self.pattern.shape[1]), self.pattern.shape)

    @property
    def shifts(self) -> Floats:
        return peak_shifts(self.pattern.shape[1], self.sites, self.natural_shifts)

    def heights(self, light: Floats, heavy: Floats, incorporation: Floats, purity: float = 1.0) -> Floats:
        """What each form adds to each peak [ion, 18O atoms, peak]."""
        amounts = self.sites.form_amounts(light, heavy, incorporation, purity)
        if self.sites.background:
            exchanged = self._background_reacted * self.chemistry.water.o18
            amounts = convolve(amounts, repeated([1 - exchanged, exchanged], self.sites.background))
        return np.asarray(np.column_stack(amounts)[..., None] * self.forms)

    def blends(self) -> Blends:
        peak, one = np.arange(self.pattern.shape[1]), np.ones(1)
        usual, typical = peak_shifts(len(peak), self.sites), OxygenEnvelope(self.sites, self.pattern)
        weight = typical.heights(one, one, _TYPICAL_INCORPORATION * one, _TYPICAL_INCORPORATION) + 1e-300
        return Blends(
            centre=(weight * self.shifts).sum(axis=1) / weight.sum(axis=1),
            lightest=np.minimum(usual.min(axis=0), usual[0] - FINE_BELOW.take(peak, mode="clip")),
            heaviest=usual.max(axis=0) + FINE_ABOVE * peak,
        )

    @property
    def design(self) -> Floats:
        """The natural pattern [ion, peak], after the exchange at any background sites."""
        if not self.sites.background:
            return self.pattern
        site = site_shares(self._background_reacted[:, None], self.chemistry.water)
        return moved_up(self.pattern, repeated(site, self.sites.background))

    def channels_at(self, incorporation: float) -> Floats:
        share = np.full(len(self.pattern), incorporation)
        own, one = replace(self, nuisance=share), np.ones(len(share))
        channels = [
            own.heights(*amounts, share, incorporation) for amounts in ((one, 0 * one), (0 * one, one))
        ]
        return np.asarray(np.stack(channels, axis=1).sum(axis=2))

    def parts(self, amounts: Floats, incorporation: Floats) -> Floats:
        plain = OxygenEnvelope(self.sites._replace(background=0), self.design)
        forms = plain.heights(amounts[:, 0], amounts[:, 1], incorporation, self.chemistry.water.o18)
        return np.stack([forms[:, 0], forms[:, 1:-1].sum(axis=1), forms[:, -1]], axis=1)

    @property
    def _background_reacted(self) -> Floats:
        return np.full(len(self.pattern), _TYPICAL_INCORPORATION) if self.nuisance is None else self.nuisance


def peak_shifts(peaks: int, sites: OxygenSites, natural: Floats | None = None) -> Floats:
    """Each form's peaks [..., 18O atoms, peak], in daltons above the light monoisotopic mass.

    `natural` [..., peak] places the peaks of the unlabelled form. Where a form cannot reach a peak, the entry
    is that of the heaviest form that can.
    """
    peak = np.arange(peaks)
    unlabelled = NATURAL_STEP * peak if natural is None else natural
    atoms = np.minimum(np.arange(sites.atoms + 1)[:, None], peak // 2)
    return np.asarray(atoms * O18_STEP + unlabelled[..., peak - 2 * atoms])
