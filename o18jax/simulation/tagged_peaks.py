"""The true isotope peaks of tagged ions, from the atoms of each channel.

The fit's envelopes are cut short and share one natural pattern. These peaks owe nothing to them, so that a
simulation can show what those shortcuts cost.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.chemistry.elements import ISOTOPE_SHIFTS
from o18jax.chemistry.tag_label import heavy_atoms
from o18jax.chemistry.unimod import Group
from o18jax.data.tables import Column, Table
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.natural_peaks import natural_pattern, sulphur_parts

_NATURAL_PEAKS, _PEAKS_BELOW, _MOST_CONVERTED = 9, 4, 3


class TruePeaks(NamedTuple):
    """Isotope peaks [ion, part, peak]. Parts that lie close together are merged by the instrument."""

    shifts: Column  # daltons above the light monoisotopic mass
    heights: Column  # at the apex
    leads: Column  # [ion, part]: seconds by which the part elutes before the ion's time


def channel_amounts(truth: Table) -> Column:
    """The amount [ion, channel] of each sample."""
    ratios = [truth[name] for name in ("medium_ratio", "ratio") if name in truth]
    relative = np.column_stack([np.ones(len(truth["ratio"])), *ratios])
    return np.asarray(truth["abundance"][:, None] * relative / relative.sum(axis=1, keepdims=True))


def channel_leads(truth: Table, mixture: Mixture) -> Column:
    """The seconds [ion, channel] by which deuterium makes each channel elute before the light one."""
    kinds = mixture.labelling.kinds
    per_site = np.array([[heavy_atoms(form)["H", 1] for form in kind.forms] for kind in kinds])
    atoms = truth["tag_sites"][:, : len(kinds)] @ (per_site - per_site[:, :1])
    return np.asarray(atoms * truth["lead_per_deuterium"][:, None])


def tagged_peaks(truth: Table, mixture: Mixture) -> TruePeaks:
    """The peaks of every channel, with each number of converted residues."""
    label, amounts, leads = mixture.labelling, channel_amounts(truth), channel_leads(truth, mixture)
    amounts[:, 0] += (1 - mixture.culture_purity) * amounts[:, 1:].sum(axis=1)
    amounts[:, 1:] *= mixture.culture_purity
    counts, light = truth["tag_sites"][:, : len(label.kinds)], [kind.forms[0] for kind in label.kinds]
    bare_formula = truth["formula"] - counts @ np.array([form.formula for form in light])
    light_mass, parts = counts @ [form.mass for form in light], []
    for channel in range(len(label.channels)):
        for share, groups, numbers in _compositions(truth, mixture, channel):
            shifts, heights = _isotope_peaks(bare_formula, groups, numbers, mixture)
            heights *= (share * amounts[:, channel])[:, None, None]
            lead = np.repeat(leads[:, channel, None], heights.shape[1], axis=1)
            parts.append((shifts - light_mass[:, None, None], heights, lead))
    return TruePeaks(*(np.hstack(values) for values in zip(*parts, strict=True)))


def tallest_peaks(peaks: TruePeaks) -> Column:
    """Each ion's greatest height, with the parts at one nominal mass summed."""
    ion, daltons = np.indices(peaks.heights.shape)[0], np.round(peaks.shifts).astype(int) + _PEAKS_BELOW
    summed = np.zeros((len(ion), daltons.max(initial=0) + 1))
    np.add.at(summed, (ion, daltons.clip(0)), peaks.heights)
    return np.asarray(summed.max(axis=1))


def _compositions(
    truth: Table, mixture: Mixture, channel: int
) -> Iterator[tuple[Column, list[Group], Column]]:
    """For each number of converted residues: its share [ion], the groups, and their counts [ion, group]."""
    label = mixture.labelling
    groups, counts = [kind.forms[channel] for kind in label.kinds], truth["tag_sites"][:, : len(label.kinds)]
    if not label.conversion or not label.conversion.forms[channel].mass:
        yield np.ones(len(counts)), groups, counts
        return
    residues = truth["tag_sites"][:, -1]
    for converted in range(_MOST_CONVERTED + 1):
        yield (
            _binomial(converted, residues, mixture.conversion),
            [*groups, label.conversion.forms[channel]],
            np.column_stack([counts, np.minimum(converted, residues)]),
        )


def _isotope_peaks(
    formula: Column, groups: Sequence[Group], counts: Column, mixture: Mixture
) -> tuple[Column, Column]:
    """The shifts and shares [ion, part, peak] of molecules that have these groups beyond a formula."""
    natural = np.maximum(formula + counts @ np.array([group.formula for group in groups]), 0)
    shifts, shares = sulphur_parts(natural, _NATURAL_PEAKS)
    shares = shares * natural_pattern(natural, _NATURAL_PEAKS, mixture.carbon13)[:, None]
    height, moment = (np.pad(own, ((0, 0), (0, 0), (_PEAKS_BELOW, 0))) for own in (shares, shares * shifts))
    atoms = [heavy_atoms(group) for group in groups]
    for element, neutrons in sorted(set().union(*atoms)):
        heavy, step = counts @ [own[element, neutrons] for own in atoms], ISOTOPE_SHIFTS[element][neutrons]
        before = np.stack([height, moment])
        height, moment = np.zeros_like(before)
        for light in range(_PEAKS_BELOW // neutrons + 1):
            moved = (
                before[..., light * neutrons :]
                * _binomial(light, heavy, 1 - mixture.enrichment)[:, None, None]
            )
            height[..., : moved.shape[-1]] += moved[0]
            moment[..., : moved.shape[-1]] += moved[1] - light * step * moved[0]
    added = counts @ [group.mass for group in groups]
    return added[:, None, None] + moment / np.maximum(height, 1e-300), height


def _binomial(count: int, tries: Column, chance: float) -> Column:
    return np.asarray(
        special.comb(tries, count) * chance**count * (1 - chance) ** np.maximum(tries - count, 0)
    )
