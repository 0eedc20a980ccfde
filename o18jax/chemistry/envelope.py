"""The envelopes of a batch of ions with equal sites: where each peak lies, and what each form adds to it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.isotopes import Floats
from o18jax.chemistry.sites import Sites, Water, site_shares

# Daltons by which the isotopes of natural peak 0, 1, 2... lie below its mean (15N, 34S), and by which
# they lie above it for each step (13C).
FINE_BELOW, FINE_ABOVE = np.array([0, 0.006, 0.010, 0.010, 0.010, 0.012]), 0.0006
_LAST_TALLEST = 4  # the tallest natural peak is taken from those up to this one


class Chemistry(NamedTuple):
    """How completely a run was labelled. The defaults are typical, and serve until the run is calibrated."""

    water: Water = Water()  # for a metabolic label, `o18` is the labelled share of the culture
    enrichment: float = 0.99  # the chance that each heavy atom of a tag is heavy
    conversion: float = 0.05  # the chance that a convertible residue was made from a labelled one


class Blends(NamedTuple):
    """Daltons above the light monoisotopic mass, of each peak's mean and of its extreme parts."""

    centre: Floats  # [ion, peak]
    lightest: Floats  # [ion, peak], or [peak] if it is the same for all ions
    heaviest: Floats


@dataclass(frozen=True)
class Envelope(ABC):
    """Every field that is an array has one row for each ion."""

    sites: Sites
    pattern: Floats  # the light form's natural isotope pattern [ion, isotope index]
    natural_shifts: Floats | None = None  # the `exact_shifts` of that pattern; None for an average peptide's
    # One number on which the design depends, and which neither the run's chemistry nor a mass can tell:
    # the reacted share of the background sites, or the number of convertible residues.
    nuisance: Floats | None = None
    chemistry: Chemistry = Chemistry()  # noqa: RUF009 - it is immutable

    def take(self, ions: NDArray[np.intp] | slice) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        rows: dict[str, Any] = {name: a[ions] for name, a in values.items() if isinstance(a, np.ndarray)}
        return replace(self, **rows)

    def fitted_with(self, pattern: Floats, chemistry: Chemistry) -> Self:
        """The envelopes with the natural patterns that a fit uses, and with their run's chemistry."""
        return replace(self, pattern=pattern, chemistry=chemistry)

    @property
    def tallest(self) -> NDArray[np.intp]:
        """The isotope index of each ion's tallest natural peak. Add one of `sites.starts` for a channel's."""
        return np.asarray(np.minimum(self.pattern.argmax(axis=1), _LAST_TALLEST))

    @property
    def forms(self) -> Floats:
        """The isotope pattern [ion, form, peak] of each form."""
        return self.placed(self.pattern)

    @property
    def sure_forms(self) -> Floats:
        """The `forms` without the peaks that they have only if the labelling was imperfect."""
        return self.forms

    @abstractmethod
    def placed(self, natural: Floats) -> Floats:
        """Values [ion, isotope index] of the natural pattern, at each form's peaks [ion, form, peak]."""

    @property
    @abstractmethod
    def form_starts(self) -> tuple[int, ...]:
        """The peak at which each form begins."""

    @property
    @abstractmethod
    def isotopes(self) -> NDArray[np.intp]:
        """Each peak's distance [ion, peak] from the light monoisotopic peak, in whole daltons."""

    @property
    @abstractmethod
    def shifts(self) -> Floats:
        """Each form's part of each peak [ion, form, peak], in daltons above the light monoisotopic mass."""

    @abstractmethod
    def blends(self) -> Blends:
        """Where each peak and its fine structure lie, in an even mixture with a typical labelling."""

    @property
    def blend_sd(self) -> Floats | None:
        """Daltons [ion, peak] by which the ratio moves a centroid, if that is more than it does for 18O."""
        return None

    @property
    def deuterium(self) -> Floats | None:
        """Each channel's atoms of deuterium [ion, channel], or None if the channels have the same."""
        return None

    @property
    @abstractmethod
    def design(self) -> Floats:
        """What `sites.columns` makes the design's columns from: one pattern, or one for each channel."""

    @cached_property
    def columns(self) -> Floats:
        """The design matrix [ion, state, peak]."""
        site = site_shares(1.0, self.chemistry.water)
        columns = self.sites.columns(np.moveaxis(self.design, 0, -2), lambda pattern: moved_up(pattern, site))
        return np.stack(columns, axis=1)

    @abstractmethod
    def channels_at(self, incorporation: float) -> Floats:
        """Each channel's pattern [ion, channel, peak], if so large a share of all oxygen sites held 18O."""

    @abstractmethod
    def parts(self, amounts: Floats, incorporation: Floats) -> Floats:
        """What the light form, those between and the heaviest add to each peak [ion, 3, peak].

        `amounts` [ion, channel] are those of the samples.
        """


def moved_up(pattern: Floats, shares: Sequence[Floats | float]) -> Floats:
    """The patterns [ion, peak] of molecules of which `shares[k]` are heavier by k daltons."""
    moved = np.zeros_like(pattern)
    for daltons, share in enumerate(shares[: pattern.shape[1]]):
        moved[:, daltons:] += share * pattern[:, : pattern.shape[1] - daltons]
    return moved
