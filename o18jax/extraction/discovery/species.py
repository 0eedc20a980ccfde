"""Groups clusters across spectra and charges into species, and settles each one's monoisotopic mass."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from o18jax.chemistry.elements import mz_of
from o18jax.chemistry.isotopes import averagine_formula
from o18jax.data.clusters import MAX_MASS, describe_ions
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import (
    Column,
    Table,
    best_in_group,
    concatenate_tables,
    expand_ranges,
    row_count,
    take_rows,
    text_column,
)
from o18jax.extraction.discovery.alignment import ALIGNMENTS, Labelling
from o18jax.extraction.discovery.chains import SPACING
from o18jax.extraction.discovery.clusters import (
    CHARGES,
    alignment_doubt,
    cluster_points,
    find_clusters,
    neutral_mass,
    paper_fit,
)
from o18jax.extraction.discovery.points import Points, above_chance, spectrum_points, trace_points

SPECTRUM_TOLERANCE = 40.0  # ppm (Mason 2007)
_SPOT_TOLERANCE, _UNTRACED_TOLERANCE = 60.0, 15.0
_LEAST_SEED = 2.0  # in limits: with no other spectrum to confirm it, a weaker peak starts no cluster
_FEWEST_TO_TRACE = 5
_LEARNING_SEEDS = 4000
_CROWDED = 200  # peaks in one spot
_TRACE = 0.08  # a heavy fraction that noise alone can give


class Discovered(NamedTuple):
    targets: Table
    learnt: dict[str, Any]
    width: float  # seconds


def clusters_in_spectrum(mz: Column, height: Column, settings: ExtractSettings) -> Table:
    run = Run.from_spectra("", [(mz, height)], np.zeros(1))
    labelling, tolerance = _assumed(settings), settings.tolerance or SPECTRUM_TOLERANCE
    points = above_chance(spectrum_points(run), tolerance)
    seeds = np.flatnonzero(points.height > _LEAST_SEED * points.limit)
    found = find_clusters(points, tolerance, labelling, settings, seeds=seeds)
    found = take_rows(found, np.argsort(found["seed_mz"]))
    fit, mass = paper_fit(found, points, labelling, settings.device), neutral_mass(found, 1)
    both = (fit["light"] > 0) & (fit["heavy"] > 0)
    place = {"mass": mass, "charge": found["charge"], "mz": mz_of(mass, found["charge"])}
    ratio = {"ratio": fit["heavy"] / np.where(both, fit["light"], np.nan)}
    amounts = {name: fit[name] for name in ("light", "heavy", "incorporation", "score")}
    return place | ratio | amounts | {"alignment": alignment_doubt(found["gain"], found["alignment"])}


def discover_in_run(streams: Sequence[Run], settings: ExtractSettings) -> Discovered:
    parts, explained, width, labelling, tolerance = [], 0.0, 0.0, _assumed(settings), SPECTRUM_TOLERANCE
    for stream in streams:
        interval = float(np.median(np.diff(stream.time))) if len(stream) > 1 else 1.0
        if len(stream) >= _FEWEST_TO_TRACE:
            points, scatter, spectra = trace_points(stream)
            tolerance = settings.tolerance or max(3 * scatter, 4.0)
        else:
            points, spectra = spectrum_points(stream), 2.0 * len(stream)
            tolerance = settings.tolerance or _UNTRACED_TOLERANCE
        labelling = _learn_labelling(points, tolerance, settings, CHARGES)
        found = find_clusters(points, tolerance, labelling, settings)
        found["rt"] = np.interp(found["time"], np.arange(len(stream)), stream.time)
        parts.append(found | {"polarity": np.full(row_count(found), stream.polarity[0])})
        explained, width = explained + _explained(found, points), max(width, spectra * interval)
    current = sum(float(stream.peaks.rows["height"].sum(dtype=float)) for stream in streams)
    targets = _as_targets(concatenate_tables(parts), tolerance, width, fewest=1)
    return Discovered(
        targets, {"explained": explained / current, "discovery_purity": labelling.purity}, width
    )


def discover_in_spots(spots: Sequence[Run], settings: ExtractSettings) -> Discovered:
    from scipy import ndimage

    run = Run.from_spectra(
        "", [(spot.peaks.rows["mz"], spot.peaks.rows["height"]) for spot in spots], np.zeros(len(spots))
    )
    points, tolerance = spectrum_points(run), settings.tolerance or _SPOT_TOLERANCE
    # A MALDI spectrum has a chemical peak at every dalton: that is its noise.
    crowded = len(points.mz) >= _CROWDED * len(spots)
    if crowded:
        limit = np.maximum(1.5 * ndimage.median_filter(points.height, 41), points.limit)
        points = Points(*(column[points.height > limit] for column in points._replace(limit=limit)))
    labelling = _learn_labelling(points, tolerance, settings, range(1, 2))
    labelling = labelling._replace(caution=3.0 if crowded and labelling.light_only > 0.5 else 1.0)
    found = find_clusters(points, tolerance, labelling, settings, range(1, 2))
    found |= {"rt": np.zeros(row_count(found)), "polarity": np.full(row_count(found), spots[0].polarity[0])}
    targets = _as_targets(found, 1.5 * tolerance, np.inf, fewest=min(3, (len(spots) + 1) // 2))
    learnt = {
        "explained": _explained(found, points) / float(run.peaks.rows["height"].sum()),
        "discovery_purity": labelling.purity,
    }
    return Discovered(targets | {"rt": np.full(row_count(targets), np.nan)}, learnt, np.inf)


def unidentified(targets: Table, known: Table, width: float, tolerance: float = 20.0) -> Table:
    """Without the targets that are a known ion, under any alignment."""
    own, other = _same_ladder(targets["mass"], known["mass"], tolerance)
    apart = np.abs(targets["rt"][own] - known["rt"][other]) > 1.5 * width
    return take_rows(
        targets,
        np.setdiff1d(
            np.arange(row_count(targets)), own[(targets["charge"][own] == known["charge"][other]) & ~apart]
        ),
    )


def _assumed(settings: ExtractSettings) -> Labelling:
    purity = settings.purity or Labelling().purity
    return Labelling(purity=float(purity), incorporation=0.92 * purity)


def _learn_labelling(
    points: Points, tolerance: float, settings: ExtractSettings, charges: range
) -> Labelling:
    """From a first search around the tallest points, which assumes little."""
    seeds = np.argsort(points.height / points.limit)[-_LEARNING_SEEDS:]
    loose = Labelling(purity=1.0, incorporation=0.8, spread=0.25)
    found = find_clusters(points, tolerance, loose, settings, charges, seeds)
    found = take_rows(found, found["strength"] > 15)
    fraction = found["heavy"] / (found["light"] + found["heavy"])
    pairs = found["incorporation"][(fraction > 0.15) & (fraction < 0.9) & (found["incorporation"] > 0.3)]
    # Five made-up clusters steady the share where there are few.
    light, usual = (fraction <= _TRACE).sum(), Labelling().light_only
    learnt = _assumed(settings)._replace(light_only=float((light + 5 * usual) / (light + len(pairs) + 5)))
    if len(pairs) < 15 or learnt.light_only > 0.8:
        return learnt
    # Averagine's errors scatter the pairs on both sides of the truth, so the very top is above the purity.
    low, middle, top, high = (float(value) for value in np.quantile(pairs, [0.1, 0.5, 0.8, 0.92]))
    purity = float(settings.purity or np.clip(top, 0.5, 0.995))
    return learnt._replace(
        purity=purity, incorporation=min(middle, purity), spread=max((high - low) / 2, 0.04)
    )


def _explained(found: Table, points: Points) -> float:
    used = np.unique(cluster_points(found))
    return float(points.area[used[used >= 0]].sum())


def _same_ladder(first: Column, second: Column, tolerance: float) -> tuple[Column, Column]:
    """The pairs of masses that differ by 0 to 4 peaks."""
    order = np.argsort(second)
    wanted = (first[:, None] + SPACING * np.arange(-4, 5)).ravel()
    reach = 1e-6 * tolerance * wanted + 0.002
    start = np.searchsorted(second[order], wanted - reach)
    counts = np.searchsorted(second[order], wanted + reach) - start
    return np.repeat(np.arange(len(wanted)) // 9, counts), order[expand_ranges(start, counts)]


def _as_targets(found: Table, tolerance: float, width: float, fewest: int) -> Table:
    """One target for each charge of a species. Its members' gains, added up, choose the alignment."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    mass = neutral_mass(found, found["polarity"])
    plausible = (mass > 100) & (mass < MAX_MASS - 10)
    found, mass = take_rows(found, plausible), mass[plausible]
    # Pairs are sought within overlapping stretches of time, which keeps them few in a long run.
    pairs = []
    for phase in (0.0, 0.5):
        stretch = np.floor(found["rt"] / (4 * width) + phase)
        order = np.argsort(stretch, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(stretch[order])) + 1):
            pairs.append(rows[np.array(_same_ladder(mass[rows], mass[rows], tolerance))])
    own, other = np.concatenate(pairs, axis=1)
    same_charge = found["charge"][own] == found["charge"][other]
    linked = np.abs(found["rt"][own] - found["rt"][other]) <= width * np.where(same_charge, 1.5, 0.6)
    graph = coo_array((np.ones(linked.sum()), (own[linked], other[linked])), shape=(len(mass),) * 2)
    species = connected_components(graph, directed=False)[1]
    lead = best_in_group(species, found["gain"].max(axis=1))

    # A member's alignment a puts the monoisotopic peak where the lead's alignment a - offset does.
    offset = (
        found["alignment"]
        - found["alignment"][lead][species]
        + np.round((mass - mass[lead][species]) / SPACING).astype(int)
    )
    matching = np.arange(ALIGNMENTS) + offset[:, None]
    gain = np.take_along_axis(found["gain"], np.clip(matching, 0, ALIGNMENTS - 1), axis=1)
    votes = np.zeros((len(lead), ALIGNMENTS))
    np.add.at(votes, species, np.where((matching >= 0) & (matching < ALIGNMENTS), np.maximum(gain, 0), 0))
    chosen = votes.argmax(axis=1)
    aligned = chosen[species] + offset
    weight = found["strength"] * ((aligned >= 0) & (aligned < ALIGNMENTS))
    masses = neutral_mass(found | {"alignment": np.clip(aligned, 0, ALIGNMENTS - 1)}, found["polarity"])
    consensus = np.bincount(species, weight * masses, len(lead)) / np.bincount(species, weight, len(lead))

    charge = found["charge"] * found["polarity"]
    rows = best_in_group(species * 32 + charge + 16, found["strength"])
    rows = rows[np.bincount(species, minlength=1)[species[rows]] >= fewest]
    rows = rows[np.lexsort((charge[rows], consensus[species[rows]]))]
    targets = describe_ions(
        len(rows), mass=consensus[species[rows]], charge=charge[rows], rt=found["rt"][rows]
    )
    targets["formula"] = averagine_formula(targets["mass"], found["sulphur"][lead][species[rows]])
    numbers = np.cumsum(np.diff(species[rows], prepend=-1) != 0)
    return targets | {
        "species": text_column(numbers),
        "alignment": alignment_doubt(votes, chosen)[species[rows]],
    }
