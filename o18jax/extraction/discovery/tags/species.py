"""Groups tagged clusters across spectra and charges into species."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.isotopes import averagine_formula
from o18jax.chemistry.label import Label
from o18jax.data.ions import describe_ions
from o18jax.data.tables import Column, Table, best_in_group, group_numbers
from o18jax.extraction.discovery.species import ion_rows, link_species, species_names
from o18jax.extraction.discovery.tags.choice import alignment_of
from o18jax.extraction.discovery.tags.priors import site_numbers
from o18jax.extraction.discovery.tags.templates import LONE


class TagClusters(NamedTuple):
    """Discovered clusters, and where in the run each was seen."""

    mass: Column  # of the light channel
    charge: Column  # with its sign
    rt: Column  # seconds
    variant: Column
    sulphur: Column  # atoms more than averagine has
    strength: Column  # the height of the tallest peak, in detection limits
    margin: Column  # the log odds against the best other reading
    cut: Column  # whether it is a lone envelope whose partner may lie outside the scanned m/z range


def group_species(found: TagClusters, label: Label, tolerance: float, width: float, fewest: int) -> Table:
    """One ion for each charge of each species of at least `fewest` clusters.

    The charges of a species are independent evidence, so their margins add up. A lone envelope is read as the
    light channel of an ion with the usual sites.
    """
    species = link_species(found.mass, found.charge, found.rt, np.zeros(1), tolerance, width, found.variant)
    count = species.max(initial=-1) + 1
    summed = np.bincount(species, found.strength * found.mass, count)
    mass = (summed / np.bincount(species, found.strength, count))[species]
    lead = best_in_group(species, found.strength)
    surest = best_in_group(group_numbers(species, found.charge), found.margin)
    alignment = alignment_of(found.variant[lead], np.bincount(species[surest], found.margin[surest], count))
    alignment[np.bincount(species, ~found.cut, count) == 0] = "uncertain"
    rows = ion_rows(species, found.charge, mass, found.strength, fewest)
    variant, lead = np.where(found.variant == LONE, 0, found.variant)[rows], lead[species[rows]]
    place = {"mass": mass[rows], "charge": found.charge[rows], "rt": found.rt[rows]}
    ions = describe_ions(len(rows), label, tag_sites=np.array(label.likely_kind_counts)[variant], **place)
    ions["formula"] = averagine_formula(ions["mass"], found.sulphur[lead])
    ions["one_step_sites"] = site_numbers(label)[variant]
    return ions | {"species": species_names(species[rows]), "alignment": alignment[species[rows]]}
