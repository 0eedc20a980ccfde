"""From points to clusters: chains, their best alignment, and the decision between those that share peaks."""

import numpy as np

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.chemistry.label import CARBOXYL
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table, concatenate_tables, take_rows, text_column
from o18jax.engine.batching import Problems, run_batched
from o18jax.engine.threads import in_threads
from o18jax.extraction.discovery.alignment import ALIGN, ALIGNMENTS, REFIT, Labelling
from o18jax.extraction.discovery.chains import BELOW, find_chains
from o18jax.extraction.discovery.neighbours import Neighbours
from o18jax.extraction.discovery.points import Points
from o18jax.extraction.windows import PEAKS

CHARGES = range(1, 7)
_LEAST_GAIN = 6.0
_HARMONIC_SHARE, _OTHER_SHARE = 0.25, 0.5  # of its evidence that a cluster may share with a better one
_SULPHUR_COST = 0.7
_SEEDS = 20_000  # at a time
_SHIFTS = np.array([0, 1.0029, 2.0045, 3.0072, 4.0088, 5.0115, 6.0140, 7.0165])  # of the tallest peak, in Da


def find_clusters(
    points: Points,
    tolerance: float,
    labelling: Labelling,
    settings: ExtractSettings,
    charges: range = CHARGES,
    seeds: Column | None = None,
) -> Table:
    neighbours = Neighbours(points, tolerance)
    seeds = np.arange(len(points.mz)) if seeds is None else seeds
    seeds = seeds[np.lexsort((points.mz[seeds], np.round(points.time[seeds] / neighbours.slot)))]
    blocks = np.split(seeds, range(_SEEDS, len(seeds), _SEEDS))
    parts = in_threads(lambda block: _candidates(neighbours, block, labelling, settings, charges), blocks)
    found = concatenate_tables(parts)
    return take_rows(found, _winners(found, len(points.mz)))


def neutral_mass(found: Table, polarity: Column | int) -> Column:
    return np.asarray((found["seed_mz"] - polarity * PROTON) * found["charge"] - _SHIFTS[found["alignment"]])


def cluster_points(found: Table) -> Column:
    """The points [cluster, peak] under the chosen alignment, or -1."""
    return np.take_along_axis(found["rungs"], BELOW - found["alignment"][:, None] + np.arange(PEAKS), axis=1)


def paper_fit(found: Table, points: Points, labelling: Labelling, device: str) -> Table:
    columns = {"height": np.append(points.height, 0)[cluster_points(found)], "pattern": found["pattern"]}
    return run_batched(REFIT, Problems(columns), labelling, device=device)


def _candidates(
    neighbours: Neighbours, seeds: Column, labelling: Labelling, settings: ExtractSettings, charges: range
) -> Table:
    points, (seed, charge, rungs) = neighbours.points, find_chains(neighbours, seeds, charges)
    height = np.append(points.height, 0)[rungs] / points.limit[seed, None]
    best: Table = {}
    for sulphur in (0.0, -0.5, 1.0, 2.0) if settings.vary_sulphur else (0.0,):
        pattern = averagine_pattern(points.mz[seed] * charge, PEAKS, sulphur)
        fit = run_batched(
            ALIGN, Problems({"height": height, "pattern": pattern}), labelling, device=settings.device
        )
        fit |= {
            "pattern": pattern,
            "sulphur": np.full(len(seed), sulphur),
            "gain": fit["gain"] - _SULPHUR_COST * abs(sulphur),
        }
        better = fit["gain"].max(axis=1) > best["gain"].max(axis=1) if best else slice(None)
        best = best or fit
        for name, column in best.items():
            column[better] = fit[name][better]
    best |= {"seed": seed, "charge": charge, "rungs": rungs, "alignment": best["gain"].argmax(axis=1)}
    best |= {"seed_mz": points.mz[seed], "time": points.time[seed], "strength": height[:, BELOW]}
    explained = (best["relief"] > 0.5) & (rungs >= 0)
    return take_rows(best, (best["gain"].max(axis=1) > _LEAST_GAIN) & (explained.sum(axis=1) >= 3))


def _winners(found: Table, point_count: int) -> Column:
    """The best go first, and claim their peaks. One that rests on claimed peaks is dropped, the sooner if
    its charge and the claimant's are multiples of each other, since it is then likely the same ion.

    In each round, all go at once that no undecided rival outranks on a peak.
    """
    order = np.argsort(-found["gain"].max(axis=1), kind="stable")
    charge, count = found["charge"][order], len(order)
    rank, rung = np.nonzero((found["relief"][order] > 0.5) & (found["rungs"][order] >= 0))
    point, share = found["rungs"][order[rank], rung], found["relief"][order[rank], rung]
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


def alignment_doubt(gain: Column, alignment: Column) -> Column:
    """Whether the data settle the monoisotopic peak: `clear`, `light_or_heavy` or `uncertain`."""
    rivals = np.where(np.arange(ALIGNMENTS) == alignment[:, None], -np.inf, gain)
    close = gain[np.arange(len(gain)), alignment] - rivals.max(axis=1) < np.log(10)
    swapped = np.abs(rivals.argmax(axis=1) - alignment) == CARBOXYL.shift
    return text_column(np.select([~close, swapped], ["clear", "light_or_heavy"], "uncertain"))
