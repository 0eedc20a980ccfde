"""The envelopes of average peptides, tabulated over mass for each number of tags that an ion may have."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.isotopes import averagine_formula
from o18jax.chemistry.label import Label
from o18jax.data.ions import describe_ions
from o18jax.data.labelling import channel_masses, envelope_of, site_groups
from o18jax.data.tables import Column
from o18jax.extraction.discovery.assignment import PATTERN_SD

LONE = -1  # the variant of an envelope without a partner
HEAVIEST = 12_000.0  # daltons; isotopes are rarely resolved beyond it
_MASS_STEP = 25.0  # daltons, over which a pattern changes far less than it differs between peptides
_IMPERFECT_SD = 1.2  # of the log height of a peak that only imperfect labelling makes, such as a satellite
_TINY = 1e-9


class Templates(NamedTuple):
    """One template for each variant and count of sulphur. Those with fewer peaks are padded with zeros."""

    variant: Column  # [template]: the index into `Label.likely_kind_counts`, or `LONE`
    sulphur: Column  # [template]: atoms more than averagine has
    masses: Column  # [template, channel]: the daltons above the light channel
    deuterium: Column  # [template, channel]: atoms, less the mean of the light and the heavy channel's
    starts: Column  # [template, channel]: the monoisotopic peak
    forms: Column  # [template, mass, channel, peak]: heights, with 1 for each channel's tallest
    shifts: Column  # the same axes: daltons above the light monoisotopic mass
    imperfect: Column  # the same axes: the share of a height that is due to imperfect labelling
    height_sd: Column  # the same axes: the deviation of a log height between peptides

    def mass_row(self, mass: Column) -> Column:
        """The index of the nearest tabulated mass."""
        return np.asarray(np.clip(np.round(mass / _MASS_STEP).astype(int) - 1, 0, self.forms.shape[1] - 1))


@lru_cache(maxsize=4)
def templates_of(label: Label, sulphurs: tuple[float, ...]) -> Templates:
    """The templates of a lone envelope and of each likely variant, with each of these counts of sulphur."""
    variants = range(LONE, len(label.likely_kind_counts))
    each = [_template(label, variant, sulphur) for variant in variants for sulphur in sulphurs]
    peaks = max(own.forms.shape[-1] for own in each)

    def padded(values: Column) -> Column:
        return np.pad(values, [(0, 0)] * 3 + [(0, peaks - values.shape[3])]) if values.ndim == 4 else values

    return Templates(*(np.concatenate(list(map(padded, field))) for field in zip(*each, strict=True)))


def _template(label: Label, variant: int, sulphur: float) -> Templates:
    mass = np.arange(_MASS_STEP, HEAVIEST, _MASS_STEP)
    counts = np.tile(label.likely_kind_counts[max(variant, 0)], (len(mass), 1))
    ions = describe_ions(len(mass), label, mass=mass, tag_sites=counts)
    ions["formula"] = averagine_formula(mass, sulphur)
    envelope = envelope_of(ions, label, site_groups(ions, label)[0].sites)
    forms = envelope.forms / envelope.forms.max(axis=2, keepdims=True)
    imperfect = np.clip(1 - envelope.sure_forms / (envelope.forms + _TINY), 0, 1)
    # Averagine's error is larger in a pattern's tail, where sulphur shows.
    height_sd = np.hypot(PATTERN_SD / np.maximum(forms, 0.01) ** 0.25, _IMPERFECT_SD * imperfect)
    atoms = np.zeros(len(label.channels)) if envelope.deuterium is None else envelope.deuterium[0]
    if variant == LONE:
        forms[:, 1:], atoms = 0, 0 * atoms
    fields = channel_masses(ions, label)[0], atoms - atoms[[0, -1]].mean(), envelope.sites.starts
    tables = forms, envelope.shifts, imperfect, height_sd
    return Templates(*(np.asarray(field)[None] for field in (variant, sulphur, *fields, *tables)))
