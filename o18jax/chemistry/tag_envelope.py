"""The envelopes of the tags. Each channel is one form, whose peaks are read wherever its formula puts them.

A form is its natural pattern, spread by two imperfections of the labelling. Each heavy atom may be light,
which puts peaks below the monoisotopic one. Each convertible residue may be heavy, which puts a satellite
above it. Both counts are binomial.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from o18jax.chemistry.elements import NATURAL_STEP
from o18jax.chemistry.envelope import FINE_ABOVE, FINE_BELOW, Blends, Chemistry, Envelope
from o18jax.chemistry.isotopes import Floats, with_extra_neutrons
from o18jax.chemistry.sites import WIDEST_GAP, TagSites

_MOST_LIGHT_ATOMS, _MOST_CONVERTED = 2, 1  # a molecule with more has no peak among those that are read
_PEAKS_BELOW = 2  # of a channel that is far from the one before it
_TRACE = 1e-12  # the least share of any peak, so that every peak has a position
_UNEVEN = 10.0  # the ratio of channels up to which a peak's window holds its centroid


class _Variant(NamedTuple):
    """The molecules of each channel that have the same numbers of light atoms and converted residues."""

    share: Floats  # [ion, channel]
    mass: Floats  # [ion, channel]: their monoisotopic mass above the light channel's


@dataclass(frozen=True)
class TagEnvelope(Envelope):
    """The fields that it adds are [ion, channel]."""

    sites: TagSites
    masses: Floats = field(kw_only=True)  # of each channel, above the light one
    heavy_atoms: Floats = field(kw_only=True)
    atom_step: Floats = field(kw_only=True)  # the mean mass that one of those atoms adds
    deuterium_atoms: Floats = field(kw_only=True)
    # The mean of the natural pattern less the light channel's, since a labelled atom is no natural one.
    extra_neutrons: Floats = field(kw_only=True)
    converted_step: Floats = field(kw_only=True)  # the mass that a converted residue adds, or 0

    @property
    def form_starts(self) -> tuple[int, ...]:
        return self.sites.starts

    @cached_property
    def isotopes(self) -> NDArray[np.intp]:
        peak, starts = np.arange(self.sites.peaks), np.array(self.sites.starts)
        is_far = np.diff(starts, prepend=0) == WIDEST_GAP
        channel = np.searchsorted(starts - _PEAKS_BELOW * is_far, peak, "right") - 1
        return np.asarray(_whole_daltons(self.masses)[:, channel] + peak - starts[channel])

    @cached_property
    def forms(self) -> Floats:
        return self.placed(self.pattern) + _TRACE

    @property
    def sure_forms(self) -> Floats:
        return replace(self, chemistry=Chemistry(enrichment=1, conversion=0)).forms

    def placed(self, natural: Floats) -> Floats:
        own = self._of_channels(natural)
        return np.asarray(
            sum(share[..., None] * self._at_peaks(own, mass) for share, mass in self._variants())
        )

    @cached_property
    def shifts(self) -> Floats:
        patterns, usual = self._of_channels(self.pattern), NATURAL_STEP * np.arange(self.pattern.shape[1])
        natural = usual if self.natural_shifts is None else self.natural_shifts[:, None]
        # A form that does not reach a peak is placed where one more isotope of it would be.
        beyond = self.masses[..., None] + NATURAL_STEP * self._steps_from(self.masses)
        moment = _TRACE * beyond
        for share, mass in self._variants():
            moment += share[..., None] * self._at_peaks(patterns * (mass[..., None] + natural), mass)
        return np.asarray(moment / self.forms)

    def blends(self) -> Blends:
        centres = self._centres
        steps = self._steps_from(self.masses)
        natural = np.where(steps >= 0, steps, steps.max(initial=0)).min(axis=1)  # in the channel below it
        return Blends(
            centre=centres[0],
            lightest=centres.min(axis=0) - FINE_BELOW.take(natural, mode="clip"),
            heaviest=centres.max(axis=0) + FINE_ABOVE * natural.clip(max=WIDEST_GAP),
        )

    @property
    def blend_sd(self) -> Floats:
        return np.asarray(np.abs(self._centres - self._centres[0]).max(axis=0) / 2)

    @cached_property
    def _centres(self) -> Floats:
        """The peaks' means [mixture, ion, peak]: in an even mixture, and with each channel in excess."""
        typical, channels = replace(self, chemistry=Chemistry()), len(self.sites.starts)
        mixtures = np.vstack([np.ones(channels), 1 + (_UNEVEN - 1) * np.eye(channels)])
        moment, weight = (
            np.einsum("mc,nck->mnk", mixtures, values)
            for values in (typical.forms * typical.shifts, typical.forms)
        )
        return np.asarray(moment / weight)

    @property
    def deuterium(self) -> Floats | None:
        return self.deuterium_atoms if np.ptp(self.deuterium_atoms, axis=1).any() else None

    @property
    def design(self) -> Floats:
        """Each channel's pattern [ion, channel, peak]. The unlabelled share of a culture looks light."""
        purity = self.chemistry.water.o18
        return np.asarray(purity * self.forms + (1 - purity) * self.forms[:, :1])

    def channels_at(self, incorporation: float) -> Floats:
        return self.forms

    def parts(self, amounts: Floats, incorporation: Floats) -> Floats:
        heights = amounts[..., None] * self.design
        return np.stack([heights[:, 0], heights[:, 1:-1].sum(axis=1), heights[:, -1]], axis=1)

    def _variants(self) -> Iterator[_Variant]:
        convertible = 0.0 if self.nuisance is None else self.nuisance[:, None] * (self.converted_step > 0)
        for converted in range(1 + _MOST_CONVERTED * (self.nuisance is not None)):
            for light in range(1 + _MOST_LIGHT_ATOMS):
                share = _binomial(light, self.heavy_atoms, 1 - self.chemistry.enrichment)
                share = share * _binomial(converted, convertible, self.chemistry.conversion)
                yield _Variant(share, self.masses - light * self.atom_step + converted * self.converted_step)

    def _of_channels(self, natural: Floats) -> Floats:
        """Values [ion, isotope index] of the light channel's natural pattern, as those of each channel's."""
        return np.stack([with_extra_neutrons(natural, extra) for extra in self.extra_neutrons.T], axis=1)

    def _steps_from(self, mass: Floats) -> NDArray[np.intp]:
        """Each peak's isotope index [ion, channel, peak] in patterns that begin at these masses."""
        return np.asarray(self.isotopes[:, None] - _whole_daltons(mass)[..., None])

    def _at_peaks(self, values: Floats, mass: Floats) -> Floats:
        """Values [ion, channel, isotope index] of patterns that begin at these masses, at the peaks."""
        steps, count = self._steps_from(mass), values.shape[-1]
        reached = (steps >= 0) & (steps < count)
        return np.asarray(np.take_along_axis(values, steps.clip(0, count - 1), axis=-1) * reached)


def _whole_daltons(mass: Floats) -> NDArray[np.intp]:
    return np.asarray(np.round(mass / NATURAL_STEP).astype(np.intp))


def _binomial(count: int, tries: Floats | float, chance: float) -> Floats:
    """The chance of `count` successes. `tries` may be a mean, and so need not be whole."""
    ways = np.maximum(special.binom(tries, count), 0)
    return np.asarray(ways * chance**count * (1 - chance) ** np.maximum(np.subtract(tries, count), 0))
