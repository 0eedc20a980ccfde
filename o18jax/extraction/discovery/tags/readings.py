"""Lists the ways to read each seed as a peak of a tagged ion, and looks up the peaks that each implies."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, PROTON
from o18jax.data.tables import Column
from o18jax.engine.kernel import take_each
from o18jax.extraction.discovery.lookup import PointIndex
from o18jax.extraction.discovery.method import Field
from o18jax.extraction.discovery.tags.priors import TagPrior
from o18jax.extraction.discovery.tags.templates import HEAVIEST, LONE, Templates

LEAD_DEVIATIONS = 2.5  # a deuterated channel is looked for within so many deviations of its expected time
_ISOTOPES = 6  # that a seed may be
_NEARLY_TALLEST = 0.5  # a seed may be any isotope that averagine puts above this share of the tallest
_LEAST_NEXT = 0.08  # the isotope after the tallest has at least this share of its height
_LEAST_FORM = 0.003  # a peak is looked up if it has this share of a channel's tallest
FINE_SD = 0.0008  # daltons by which an isotope's mean mass differs between peptides
_LIGHTEST = 100.0  # daltons


class Search(NamedTuple):
    """What all readings of one stream share."""

    lookup: PointIndex
    templates: Templates
    prior: TagPrior
    field: Field


class Readings(NamedTuple):
    """Ways to read seeds, one in each row."""

    seed: Column  # a point's index
    charge: Column  # without its sign
    template: Column
    channel: Column  # of the seed
    mass: Column  # of the light channel, as the seed's m/z gives it


def find_seeds(lookup: PointIndex, points: Column, charges: range) -> tuple[Column, Column]:
    """The points that are taller than the isotopes beside them at some charge, and those charges."""
    mz, height = lookup.points.mz, np.append(lookup.points.height, 0.0)
    seed, charge = np.tile(points, len(charges)), np.repeat(np.array(charges), len(points))
    for step, least in ((1, _LEAST_NEXT), (-1, 0.0)):
        beside = height[lookup.find(seed, mz[seed] + step * NATURAL_STEP / charge, 3 * FINE_SD / charge)]
        kept = (beside <= height[seed]) & (beside >= least * height[seed])
        seed, charge = seed[kept], charge[kept]
    return seed, charge


def list_readings(search: Search, seed: Column, charge: Column) -> Readings:
    """Each seed's readings as a lone envelope, and those under which another channel has its tallest peak."""
    templates, mz = search.templates, search.lookup.points.mz
    seen = (mz[seed] - search.field.polarity * PROTON) * charge
    natural = templates.forms[0, templates.mass_row(seen), 0, :_ISOTOPES]
    own, isotope = np.nonzero(natural > _NEARLY_TALLEST)
    template, channel = np.nonzero(templates.forms.any(axis=(1, 3)))
    first, second = np.indices((len(own), len(template))).reshape(2, -1)
    own, isotope, template, channel = own[first], isotope[first], template[second], channel[second]
    row = templates.mass_row(seen[own] - templates.masses[template, channel])
    peak = templates.starts[template, channel] + isotope
    mass = seen[own] - templates.shifts[template, row, channel, peak]
    readings = Readings(seed[own], charge[own], template, channel, mass)
    readings = take_each(readings, (mass > _LIGHTEST) & (mass < HEAVIEST))
    return take_each(
        readings, _has_partner(search, readings) | (templates.variant[readings.template] == LONE)
    )


def find_members(search: Search, readings: Readings) -> Column:
    """The point [reading, peak] at each peak of the readings' envelopes, or -1."""
    templates = search.templates
    row = templates.mass_row(readings.mass)
    forms = templates.forms[readings.template, row]
    reading, peak = np.nonzero(forms.max(axis=1) > _LEAST_FORM)
    members = np.full(forms.shape[::2], -1, np.int32)
    # Where channels overlap, the peak is looked for in the seed's own channel too, since that may dominate.
    channel = forms.argmax(axis=1)[reading, peak]
    members[reading, peak] = _look_up(search, take_each(readings, reading), channel, peak)
    own = readings.channel[reading]
    again = (members[reading, peak] < 0) & (channel != own) & (forms[reading, own, peak] > _LEAST_FORM)
    reading, peak = reading[again], peak[again]
    members[reading, peak] = _look_up(search, take_each(readings, reading), own[again], peak)
    return members


def _has_partner(search: Search, readings: Readings) -> Column:
    """Whether a point lies at the tallest peak of any channel but the seed's."""
    templates, channels = search.templates, search.templates.starts.shape[1]
    tallest, row = templates.forms.argmax(axis=3), templates.mass_row(readings.mass)
    found = np.zeros(len(row), bool)
    for step in range(1, channels):
        other = (readings.channel + step) % channels
        found |= _look_up(search, readings, other, tallest[readings.template, row, other]) >= 0
    return found


def _look_up(search: Search, readings: Readings, channel: Column, peak: Column) -> Column:
    """Returns the index of the point at which each reading expects this channel's peak, or -1 if none is."""
    (seed, charge, template, own, mass), templates, prior = readings, search.templates, search.prior
    row = templates.mass_row(mass)
    shift = templates.shifts[template, row, channel, peak]
    # The tail of the channel below pulls a centroid towards itself: by half their distance, if it is as tall.
    below = np.maximum(channel - 1, 0)
    overlap = np.minimum(5 * templates.forms[template, row, below, peak], 0.5)
    pull = overlap * np.abs(templates.shifts[template, row, below, peak] - shift)
    atoms = templates.deuterium[template, channel] - templates.deuterium[template, own]
    return search.lookup.find(
        seed,
        (mass + shift) / charge + search.field.polarity * PROTON,
        (3 * FINE_SD + pull) / charge,
        later=-prior.lead * atoms,
        time_slack=LEAD_DEVIATIONS * prior.lead_sd * np.abs(atoms),
    )
