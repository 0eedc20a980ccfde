"""Groups clusters across spectra and charges into species, and settles each one's monoisotopic mass."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csgraph

from o18jax.chemistry.isotopes import averagine_formula
from o18jax.chemistry.label import Label
from o18jax.data.ions import MAX_MASS, describe_ions
from o18jax.data.labelling import channel_masses
from o18jax.data.tables import Column, Table, best_in_group, expand_ranges, row_count, take_rows, text_column
from o18jax.engine.kernel import take_each
from o18jax.extraction.discovery.chains import SPACING, Layout
from o18jax.extraction.discovery.clusters import Candidates, alignment_status, neutral_mass, shift_of


class Located(NamedTuple):
    """Discovered clusters, and where in the run each was seen."""

    found: Candidates
    rt: Column  # seconds
    polarity: Column
    cut: Column  # whether one of its forms may lie outside the scanned m/z range


def group_species(located: Located, label: Label, tolerance: float, width: float, fewest: int) -> Table:
    """One ion for each charge of each species of at least `fewest` clusters, whose scores choose its mass."""
    mass, assignments = neutral_mass(located.found, located.polarity), Layout.of(label).assignments
    plausible = (mass > 100) & (mass < MAX_MASS - 10)
    (found, rt, polarity, cut), mass = take_each(located, plausible), mass[plausible]
    species = link_species(mass, found.charge, rt, _whole_peaks(Layout.of(label).shift), tolerance, width)
    lead = best_in_group(species, found.fit.score.max(axis=1))

    # A member's assignment a puts the monoisotopic peak where the lead's assignment a - offset does.
    isotopes_above = np.round((mass - mass[lead][species]) / SPACING).astype(int)
    offset = found.assignment - found.assignment[lead][species] + isotopes_above
    matching = np.arange(assignments) + offset[:, None]
    score = np.take_along_axis(found.fit.score, np.clip(matching, 0, assignments - 1), axis=1)
    votes = np.zeros((len(lead), assignments))
    np.add.at(votes, species, np.where((matching >= 0) & (matching < assignments), np.maximum(score, 0), 0))
    chosen = votes.argmax(axis=1)
    assigned = chosen[species] + offset
    weight = found.strength * ((assigned >= 0) & (assigned < assignments))
    masses = neutral_mass(found._replace(assignment=np.clip(assigned, 0, assignments - 1)), polarity)
    consensus = np.bincount(species, weight * masses, len(lead)) / np.bincount(species, weight, len(lead))

    charge = found.charge * polarity
    rows = ion_rows(species, charge, consensus[species], found.strength, fewest)
    targets = describe_ions(len(rows), label, mass=consensus[species[rows]], charge=charge[rows], rt=rt[rows])
    targets["formula"] = averagine_formula(targets["mass"], found.sulphur[lead][species[rows]])
    targets["one_step_sites"] = found.one_step_sites[lead][species[rows]]
    status = alignment_status(votes, chosen, shift_of(found, label)[lead])
    status[np.bincount(species, ~cut, len(lead)) == 0] = "uncertain"
    return targets | {"species": species_names(species[rows]), "alignment": status[species[rows]]}


def link_species(
    mass: Column,
    charge: Column,
    rt: Column,
    offsets: Column,
    tolerance: float,
    width: float,
    kind: Column | None = None,
) -> Column:
    """Numbers the species: clusters of one `kind` that elute together, and differ in mass by an offset."""
    # Pairs are sought within overlapping stretches of time, which keeps them few in a long run.
    pairs = []
    for phase in (0.0, 0.5):
        stretch = np.floor(rt / (4 * width) + phase)
        order = np.argsort(stretch, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(stretch[order])) + 1):
            pairs.append(rows[np.array(_at_offsets(mass[rows], mass[rows], offsets, tolerance))])
    own, other = np.concatenate(pairs, axis=1)
    linked = np.abs(rt[own] - rt[other]) <= width * np.where(charge[own] == charge[other], 1.5, 0.6)
    if kind is not None:
        linked &= kind[own] == kind[other]
    graph = coo_array((np.ones(linked.sum()), (own[linked], other[linked])), shape=(len(mass),) * 2)
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


def ion_rows(species: Column, charge: Column, mass: Column, strength: Column, fewest: int) -> Column:
    """The strongest cluster of each charge of the species that have `fewest` clusters, in order of mass."""
    rows = best_in_group(species * 32 + charge + 16, strength)
    rows = rows[np.bincount(species, minlength=1)[species[rows]] >= fewest]
    return np.asarray(rows[np.lexsort((charge[rows], mass[rows]))])


def species_names(species: Column) -> Column:
    """The column `species`, which counts from 1, for ions whose species follow one another."""
    return text_column(np.cumsum(np.diff(species, prepend=-1) != 0))


def unidentified(targets: Table, known: Table, label: Label, width: float, tolerance: float = 20.0) -> Table:
    """The targets that are not one of the known ions under any assignment, within 1.5 `width` in time."""
    if label.likely_kind_counts:
        # A tagged ion may be misread by an isotope, or one of its channels taken for another.
        first, second = (_channels(ions, label) for ions in (targets, known))
        own, other = _at_offsets(first.ravel(), second.ravel(), _whole_peaks(1), tolerance)
        own, other = own // first.shape[1], other // second.shape[1]
    else:
        own, other = _at_offsets(
            targets["mass"], known["mass"], _whole_peaks(Layout.of(label).shift), tolerance
        )
    apart = np.abs(targets["rt"][own] - known["rt"][other]) > 1.5 * width
    same = (targets["charge"][own] == known["charge"][other]) & ~apart
    return take_rows(targets, np.setdiff1d(np.arange(row_count(targets)), own[same]))


def _channels(ions: Table, label: Label) -> Column:
    """The masses [ion, channel] of tagged ions. A table of results has no sites, and gives only the light."""
    return np.asarray(ions["mass"][:, None] + (channel_masses(ions, label) if "tag_sites" in ions else 0))


def _whole_peaks(most: int) -> Column:
    """The daltons of up to so many isotope peaks, down and up."""
    return SPACING * np.arange(-most, most + 1)


def _at_offsets(first: Column, second: Column, offsets: Column, tolerance: float) -> tuple[Column, Column]:
    """The indices of the pairs of masses that differ by one of these offsets."""
    wanted = (first[:, None] + offsets).ravel()
    row, other = pairs_within(wanted, second, 1e-6 * tolerance * wanted + 0.002)
    return row // len(offsets), other


def pairs_within(wanted: Column, values: Column, reach: Column) -> tuple[Column, Column]:
    """The indices into `wanted` and into `values` of all pairs that differ by less than `reach`."""
    order = np.argsort(values)
    start, stop = np.searchsorted(values[order], [wanted - reach, wanted + reach])
    return np.arange(len(wanted)).repeat(stop - start), order[expand_ranges(start, stop - start)]
