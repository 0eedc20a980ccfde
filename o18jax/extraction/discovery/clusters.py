"""From points to clusters: chains, their best assignment, and the decision between those that share peaks."""

from itertools import product

import numpy as np

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.chemistry.label import Label
from o18jax.data.labelling import in_order
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table, concatenate_tables, take_rows, text_column
from o18jax.engine.batching import Kernel, run_batched
from o18jax.engine.padding import Problems
from o18jax.executor import in_threads
from o18jax.extraction.discovery.assignment import Labelling, assign, refit
from o18jax.extraction.discovery.chains import Layout, find_chains
from o18jax.extraction.discovery.lookup import PointIndex
from o18jax.extraction.discovery.points import Points

CHARGES = range(1, 7)
_LEAST_SCORE = 6.0
_HARMONIC_SHARE, _OTHER_SHARE = 0.25, 0.5  # of its support that a cluster may share with a better one
_SULPHUR_COST, _SITE_COST = 0.7, 3.0  # log odds against each further atom, and each less usual count of sites
_KERNEL_COST = 64
_SEEDS = 20_000  # at a time
# Daltons from isotope 0 to isotope 0, 1, 2..., where that is the tallest; and for each one beyond these.
_OFFSETS, _FURTHER = np.array([0, 1.0029, 2.0045, 3.0072, 4.0088, 5.0115, 6.0140, 7.0165]), 1.0025


def find_clusters(
    points: Points,
    tolerance: float,
    labelling: Labelling,
    settings: ExtractSettings,
    charges: range = CHARGES,
    seeds: Column | None = None,
) -> Table:
    index = PointIndex(points, tolerance)
    seeds = np.arange(len(points.mz)) if seeds is None else seeds
    seeds = seeds[np.lexsort((points.mz[seeds], np.round(points.time[seeds] / index.slot)))]
    blocks = np.split(seeds, range(_SEEDS, len(seeds), _SEEDS))
    parts = in_threads(lambda block: _candidates(index, block, labelling, settings, charges), blocks)
    found = concatenate_tables(parts)
    return take_rows(found, _winners(found, len(points.mz)))


def neutral_mass(found: Table, polarity: Column | int) -> Column:
    isotope = found["assignment"]
    offset = _OFFSETS.take(isotope, mode="clip") + _FURTHER * np.maximum(isotope + 1 - len(_OFFSETS), 0)
    return np.asarray((found["seed_mz"] - polarity * PROTON) * found["charge"] - offset)


def cluster_points(found: Table, label: Label) -> Column:
    """The points [cluster, peak] under the chosen assignment, or -1."""
    places = Layout.of(label).tallest - found["assignment"][:, None] + np.arange(found["pattern"].shape[1])
    return np.take_along_axis(found["members"], places, axis=1)


def paper_fit(found: Table, points: Points, labelling: Labelling, settings: ExtractSettings) -> Table:
    label = settings.labelling
    height, parts = np.append(points.height, 0)[cluster_points(found, label)], []
    places = [np.flatnonzero(found["one_step_sites"] == count) for count in label.counts]
    for count, rows in zip(label.counts, places, strict=True):
        sites = label.sites(label.exchanging, count)
        columns = {"height": height[rows, : sites.peaks], "pattern": found["pattern"][rows, : sites.peaks]}
        kernel = Kernel(refit, sites, _KERNEL_COST)
        parts.append(run_batched(kernel, Problems(columns), labelling, device=settings.device))
    return in_order(parts, places)


def _candidates(
    index: PointIndex, seeds: Column, labelling: Labelling, settings: ExtractSettings, charges: range
) -> Table:
    """Each chain under the number of sites and of sulphur atoms that fits it best."""
    label, layout = settings.labelling, Layout.of(settings.labelling)
    points, (seed, charge, members) = index.points, find_chains(index, seeds, charges, layout)
    height = np.append(points.height, 0)[members] / points.limit[seed, None]
    variants = [label.sites(label.exchanging, count) for count in label.counts]
    peaks, best = max(sites.peaks for sites in variants), dict[str, Column]()
    for sites, sulphur in product(variants, (0.0, -0.5, 1.0, 2.0) if settings.vary_sulphur else (0.0,)):
        pattern = averagine_pattern(points.mz[seed] * charge, peaks, sulphur)
        problems = Problems({"height": height, "pattern": pattern[:, : sites.peaks]})
        fit = run_batched(
            Kernel(assign, (sites, layout), _KERNEL_COST), problems, labelling, device=settings.device
        )
        fit["score"] -= _SULPHUR_COST * abs(sulphur) + _SITE_COST * variants.index(sites)
        fit |= {"pattern": pattern, "sulphur": np.full(len(seed), sulphur)}
        fit["one_step_sites"] = np.full(len(seed), sites.one_step)
        better = fit["score"].max(axis=1) > best["score"].max(axis=1) if best else slice(None)
        best = best or fit
        for name, column in best.items():
            column[better] = fit[name][better]
    best |= {"seed": seed, "charge": charge, "members": members, "assignment": best["score"].argmax(axis=1)}
    best |= {"seed_mz": points.mz[seed], "time": points.time[seed], "strength": height[:, layout.tallest]}
    explained = (best["support"] > 0.5) & (members >= 0)
    return take_rows(best, (best["score"].max(axis=1) > _LEAST_SCORE) & (explained.sum(axis=1) >= 3))


def _winners(found: Table, point_count: int) -> Column:
    """The best go first, and claim their peaks. One that rests on claimed peaks is dropped, the sooner if
    its charge and the claimant's are multiples of each other, since it is then likely the same ion.

    In each round, all go at once that no undecided rival outranks on a peak.
    """
    order = np.argsort(-found["score"].max(axis=1), kind="stable")
    charge, count = found["charge"][order], len(order)
    rank, place = np.nonzero((found["support"][order] > 0.5) & (found["members"][order] >= 0))
    point, share = found["members"][order[rank], place], found["support"][order[rank], place]
    share = share / np.bincount(rank, share, count)[rank]
    claimed_by, accepted = np.zeros(point_count, int), np.zeros(count, bool)
    while len(rank):
        leader = np.full(point_count, count)
        leader[point[::-1]] = rank[::-1]
        ready = np.bincount(rank, leader[point] != rank, count)[rank] == 0
        accepted[rank[ready]], claimed_by[point[ready]] = True, charge[rank[ready]]
        own, other = charge[rank], np.maximum(claimed_by[point], 1)
        allowed = np.where((own % other == 0) | (other % own == 0), _HARMONIC_SHARE, _OTHER_SHARE)
        burden = np.bincount(rank, (claimed_by[point] > 0) * share / allowed, count)
        undecided = ~ready & (burden[rank] < 1)
        rank, point, share = rank[undecided], point[undecided], share[undecided]
    return np.sort(order[accepted])


def assignment_doubt(score: Column, assignment: Column, shift: Column) -> Column:
    """The column `alignment`, whether the data settle the monoisotopic peak: `clear`, `light_or_heavy` or
    `uncertain`."""
    rivals = np.where(np.arange(score.shape[1]) == assignment[:, None], -np.inf, score)
    close = score[np.arange(len(score)), assignment] - rivals.max(axis=1) < np.log(10)
    swapped = np.abs(rivals.argmax(axis=1) - assignment) == shift
    return text_column(np.select([~close, swapped], ["clear", "light_or_heavy"], "uncertain"))


def shift_of(found: Table, label: Label) -> Column:
    return np.asarray(2 * (label.exchanging + found["one_step_sites"]))
