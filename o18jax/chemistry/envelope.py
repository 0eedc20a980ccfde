"""The envelopes of a batch of ions with equal sites: where each peak lies, and what each form adds to it."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import NATURAL_STEP, O18_STEP
from o18jax.chemistry.isotopes import Floats, exact_pattern, exact_shifts
from o18jax.chemistry.sites import Sites

# Daltons by which the isotopes of natural peak 0, 1, 2... lie below its mean (15N, 34S), and by which
# they lie above it for each step (13C).
_FINE_BELOW, _FINE_ABOVE = np.array([0, 0.006, 0.010, 0.010, 0.010, 0.012]), 0.0006
_TYPICAL_INCORPORATION = 0.85
_LAST_TALLEST = 4  # the tallest natural peak is taken from those up to this one


class Blends(NamedTuple):
    """Daltons above the light monoisotopic mass, of each peak's mean and of its extreme parts."""

    centre: Floats  # [ion, peak]
    lightest: Floats  # [peak]
    heaviest: Floats


class Envelope(NamedTuple):
    sites: Sites
    pattern: Floats  # natural [ion, peak]
    natural_shifts: Floats | None = None  # the `exact_shifts` of that pattern; None for an average peptide's

    @classmethod
    def of(cls, formula: Floats, sites: Sites) -> Self:
        pattern = exact_pattern(formula, sites.peaks)
        return cls(sites, pattern, exact_shifts(formula, pattern))

    def take(self, ions: NDArray[np.intp] | slice) -> "Envelope":
        shifts = None if self.natural_shifts is None else self.natural_shifts[ions]
        return Envelope(self.sites, self.pattern[ions], shifts)

    @property
    def shifts(self) -> Floats:
        """The `peak_shifts` [ion, 18O atoms, peak] of each form's part of each peak."""
        return peak_shifts(self.pattern.shape[1], self.sites, self.natural_shifts)

    @property
    def tallest(self) -> NDArray[np.intp]:
        """The isotope index of each ion's tallest light peak. Add `sites.shift` for the heavy one."""
        return np.asarray(np.minimum(self.pattern.argmax(axis=1), _LAST_TALLEST))

    @property
    def forms(self) -> Floats:
        """The isotope patterns [ion, 18O atoms, peak] of the forms with 0, 1, 2... atoms of 18O."""
        peaks = self.pattern.shape[-1]
        forms = np.zeros((*self.pattern.shape[:-1], self.sites.total + 1, peaks))
        for atoms in range(min(self.sites.total + 1, (peaks + 1) // 2)):
            forms[..., atoms, 2 * atoms :] = self.pattern[..., : peaks - 2 * atoms]
        return forms

    def heights(self, light: Floats, heavy: Floats, incorporation: Floats, purity: float = 1.0) -> Floats:
        """What each form adds to each peak [ion, 18O atoms, peak]."""
        amounts = self.sites.form_amounts(light, heavy, incorporation, purity)
        return np.asarray(np.column_stack(amounts)[..., None] * self.forms)

    def blends(self) -> Blends:
        """Where each peak and its fine structure lie, in a 1:1 mixture at a typical incorporation."""
        peak, one = np.arange(self.pattern.shape[1]), np.ones(1)
        usual = peak_shifts(len(peak), self.sites)
        weight = self.heights(one, one, _TYPICAL_INCORPORATION * one, _TYPICAL_INCORPORATION) + 1e-300
        return Blends(
            centre=(weight * self.shifts).sum(axis=1) / weight.sum(axis=1),
            lightest=np.minimum(usual.min(axis=0), usual[0] - _FINE_BELOW.take(peak, mode="clip")),
            heaviest=usual.max(axis=0) + _FINE_ABOVE * peak,
        )


def peak_shifts(peaks: int, sites: Sites, natural: Floats | None = None) -> Floats:
    """Each form's peaks [..., 18O atoms, peak], in daltons above the light monoisotopic mass.

    `natural` [..., peak] places the peaks of the unlabelled form. Where a form cannot reach a peak, the entry
    is that of the heaviest form that can.
    """
    peak = np.arange(peaks)
    unlabelled = NATURAL_STEP * peak if natural is None else natural
    atoms = np.minimum(np.arange(sites.total + 1)[:, None], peak // 2)
    return np.asarray(atoms * O18_STEP + unlabelled[..., peak - 2 * atoms])
