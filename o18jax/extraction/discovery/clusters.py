"""Finds 18O clusters: chains centroids, assigns each chain, and estimates its amounts as RAAMS does."""

from itertools import product
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import PROTON
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.chemistry.label import Label
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, text_column
from o18jax.engine.kernel import Kernel, concatenate_each, take_each
from o18jax.executor import in_threads
from o18jax.extraction.discovery.assignment import (
    SULPHUR_COST,
    Assigned,
    LabelPrior,
    Observed,
    PaperFit,
    assign,
    refit,
    sulphur_counts,
)
from o18jax.extraction.discovery.chains import Layout, find_chains
from o18jax.extraction.discovery.claims import FEWEST_PEAKS, LEAST_SCORE, LEAST_SUPPORT, winners
from o18jax.extraction.discovery.lookup import PointIndex
from o18jax.extraction.discovery.points import Points

CHARGES = range(1, 7)
_SITE_COST = 3.0  # log odds against each less usual count of sites
_KERNEL_COST = 64
_SEEDS = 20_000  # that are worked on at once
# The daltons from isotope 0 to a tallest isotope 0, 1, 2..., and the step to each isotope beyond these.
_OFFSETS, _FURTHER = np.array([0, 1.0029, 2.0045, 3.0072, 4.0088, 5.0115, 6.0140, 7.0165]), 1.0025


class Candidates(NamedTuple):
    """Chains that fit as clusters, one in each row."""

    fit: Assigned
    assignment: Column  # the isotope index of the tallest point
    pattern: Column  # [chain, peak]: averagine's, with the best number of sulphur atoms
    sulphur: Column  # atoms more than averagine has
    one_step_sites: Column
    charge: Column  # without its sign
    members: Column  # [chain, place]: a point's index, or -1
    seed: Column  # the index of the tallest point
    seed_mz: Column
    strength: Column  # the height of the tallest point, in detection limits


def find_clusters(
    points: Points,
    tolerance: float,
    prior: LabelPrior,
    settings: ExtractSettings,
    charges: range = CHARGES,
    seeds: Column | None = None,
) -> Candidates:
    """The clusters whose tallest peak is one of the `seeds` (by default any point), without weaker rivals."""
    index = PointIndex(points, tolerance)
    blocks = index.in_blocks(seeds, _SEEDS)
    parts = in_threads(lambda block: _candidates(index, block, prior, settings, charges), blocks)
    found = concatenate_each(parts)
    score, support = found.fit.score.max(axis=1), found.fit.support
    return take_each(found, winners(score, support, found.members, found.charge, len(points.mz)))


def neutral_mass(found: Candidates, polarity: Column | int) -> Column:
    isotope = found.assignment
    offset = _OFFSETS.take(isotope, mode="clip") + _FURTHER * np.maximum(isotope + 1 - len(_OFFSETS), 0)
    return np.asarray((found.seed_mz - polarity * PROTON) * found.charge - offset)


def cluster_points(found: Candidates, label: Label) -> Column:
    """The index of the point [cluster, peak] at each isotope under the chosen assignment, or -1."""
    places = Layout.of(label).tallest - found.assignment[:, None] + np.arange(found.pattern.shape[1])
    return np.take_along_axis(found.members, places, axis=1)


def paper_fit(found: Candidates, points: Points, prior: LabelPrior, settings: ExtractSettings) -> PaperFit:
    """The amounts of the clusters by the unweighted fit of RAAMS."""
    label = settings.labelling
    height, parts = np.append(points.height, 0)[cluster_points(found, label)], []
    groups = [np.flatnonzero(found.one_step_sites == sites.one_step) for sites in label.likely_oxygen_sites]
    for sites, rows in zip(label.likely_oxygen_sites, groups, strict=True):
        clusters = Observed(height[rows, : sites.peaks], found.pattern[rows, : sites.peaks])
        parts.append(Kernel(refit, sites, _KERNEL_COST).run(clusters, prior, device=settings.device))
    return take_each(concatenate_each(parts), np.argsort(np.concatenate(groups)))


def _candidates(
    index: PointIndex, seeds: Column, prior: LabelPrior, settings: ExtractSettings, charges: range
) -> Candidates:
    """The chains around the seeds that score as clusters, each with its best-fitting sites and sulphur."""
    label, layout = settings.labelling, Layout.of(settings.labelling)
    points, (seed, charge, members) = index.points, find_chains(index, seeds, charges, layout)
    height = np.append(points.height, 0)[members] / points.detection_limit[seed, None]
    variants = label.likely_oxygen_sites
    peaks, mz, tried = max(sites.peaks for sites in variants), points.mz[seed], []
    for sites, sulphur in product(variants, sulphur_counts(settings.vary_sulphur)):
        pattern = averagine_pattern(mz * charge, peaks, sulphur)
        kernel = Kernel(assign, (sites, layout), _KERNEL_COST)
        fit = kernel.run(Observed(height, pattern[:, : sites.peaks]), prior, device=settings.device)
        cost = SULPHUR_COST * abs(sulphur) + _SITE_COST * variants.index(sites)
        fit = fit._replace(score=fit.score - cost)
        variant = pattern, np.full(len(seed), sulphur), np.full(len(seed), sites.one_step)
        chain = charge, members, seed, mz, height[:, layout.tallest]
        tried.append(Candidates(fit, fit.score.argmax(axis=1), *variant, *chain))
    winner = np.argmax([found.fit.score.max(axis=1) for found in tried], axis=0)
    best = take_each(concatenate_each(tried), winner * len(seed) + np.arange(len(seed)))
    explained = (best.fit.support > LEAST_SUPPORT) & (members >= 0)
    return take_each(
        best, (best.fit.score.max(axis=1) > LEAST_SCORE) & (explained.sum(axis=1) >= FEWEST_PEAKS)
    )


def alignment_status(score: Column, assignment: Column, shift: Column) -> Column:
    """The column `alignment`: whether the monoisotopic peak is `clear`, `light_or_heavy` or `uncertain`."""
    rivals = np.where(np.arange(score.shape[1]) == assignment[:, None], -np.inf, score)
    close = score[np.arange(len(score)), assignment] - rivals.max(axis=1) < np.log(10)
    swapped = np.abs(rivals.argmax(axis=1) - assignment) == shift
    return text_column(np.select([~close, swapped], ["clear", "light_or_heavy"], "uncertain"))


def shift_of(found: Candidates, label: Label) -> Column:
    return np.asarray(2 * (label.exchanging + found.one_step_sites))
