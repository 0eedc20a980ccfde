"""The joint fit for MALDI spots, where only the isotope patterns can tell neighbours apart.

A peptide is fitted together with the listed peptides that share its peaks, and with
its own deamidated form, which lies one peak higher. Each species has a light amount, a heavy amount at the
usual incorporation, and a change of that incorporation, which a prior keeps small.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import optimize

from o18jax.chemistry.elements import NATURAL_STEP
from o18jax.chemistry.envelope import Chemistry
from o18jax.chemistry.label import Label
from o18jax.chemistry.sites import Water
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import envelope_of, site_groups
from o18jax.data.tables import Column, Ragged, take_rows
from o18jax.models.instrument.signal import USUAL_NOISE

_REACTED, _REACTED_SD = 0.88, 0.1  # the prior of the share of the sites that reacted
_PURITY = 0.95  # assumed where no purity is given
_PATTERN_SD = 0.06  # relative: the error of a peak's expected height
_CHEMICAL_NOISE = 0.04  # as a share of the tallest peak; in a spot, it takes the detection limit's place
_LEAST_DEAMIDATED = 0.2  # as a share of the peptide; less could be an error of the peptide's pattern
_LEAST_GAIN = 9.0  # the drop in chi-squared that a deamidated form must bring


class _Species(NamedTuple):
    first: int  # its monoisotopic peak, counted from that of the peptide that is fitted
    columns: Column  # [light, heavy or change; peak]


def with_neighbours(clusters: Clusters, label: Label, purity: float | None, tolerance: float) -> Clusters:
    """Adds `neighbours` and `neighbours_sd` to clusters that have a row per spot. `tolerance` is in ppm."""
    if not len(clusters):
        return clusters
    height = clusters.heights.reshape(len(clusters), -1, clusters.peaks)
    columns, mass = _columns(clusters, label, purity or _PURITY), clusters["mass"]
    neighbours, sd = np.zeros((2, *height.shape), np.float32)
    for ion in np.flatnonzero(np.nansum(height, axis=(1, 2)) > 0):
        steps = np.round((mass - mass[ion]) / NATURAL_STEP).astype(int)
        aligned = np.abs(mass - mass[ion] - steps * NATURAL_STEP) < 1e-6 * tolerance * mass[ion]
        # Peptides of one mass are one species to a spot.
        others = np.flatnonzero(aligned & (steps != 0) & (np.abs(steps) < clusters.peaks))
        members = [ion, *others[np.unique(steps[others], return_index=True)[1]]]
        species = [_Species(steps[member], columns[member]) for member in members]
        observed = np.fmax.reduce([_placed(height[member], steps[member], np.nan) for member in members])
        sequence = clusters["sequence"][ion]
        if (not sequence or "N" in sequence or "Q" in sequence) and _is_deamidated(observed, species):
            species.append(_Species(1, columns[ion]))
        if len(species) > 1:
            own = slice(clusters.peaks, 2 * clusters.peaks)
            for spot, heights in enumerate(observed):
                fit = _fit(heights, species)
                neighbours[ion, spot], sd[ion, spot] = fit.neighbours[own], fit.sd[own]
    shape = clusters.heights.shape
    added = {"neighbours": neighbours.reshape(shape), "neighbours_sd": sd.reshape(shape)}
    return replace(clusters, spectra=Ragged(clusters.spectra.offsets, clusters.spectra.rows | added))


class _Fit(NamedTuple):
    amounts: Column  # [species]
    misfit: float  # chi-squared
    neighbours: Column  # [peak]: what all species but the first add
    sd: Column


def _fit(height: Column, species: list[_Species]) -> _Fit:
    unit, measured = np.nanmax(height, initial=1e-30), np.isfinite(height)
    design = np.concatenate([_placed(one.columns, one.first, 0.0) for one in species]).T
    noise = np.sqrt(USUAL_NOISE.variance(height[measured] / unit, _CHEMICAL_NOISE, misfit=_PATTERN_SD))
    weighted, target = design[measured] / noise[:, None], height[measured] / unit / noise
    is_change, spread = np.arange(design.shape[1]) % 3 == 2, np.full(design.shape[1], 3.0)
    spread[is_change] = 1e-6
    for _ in range(2):  # the change's prior scales with the heavy amount
        system = np.vstack([weighted, np.diag(1 / spread)])
        bounds = (np.where(is_change, -np.inf, 0), np.inf)
        solved = optimize.lsq_linear(system, np.pad(target, (0, len(spread))), bounds, "bvls")
        spread[is_change] = _REACTED_SD * solved.x[1::3] + 1e-6
    of_others = design * (np.arange(design.shape[1]) >= 3)
    variance = np.einsum("ka,ab,kb->k", of_others, np.linalg.inv(system.T @ system), of_others)
    amounts = solved.x[0::3] + solved.x[1::3]
    neighbours = unit * np.maximum(of_others @ solved.x, 0)
    return _Fit(amounts, 2 * solved.cost, neighbours, unit * np.sqrt(variance))


def _is_deamidated(observed: Column, species: list[_Species]) -> bool:
    """Whether the sum of the spots is fitted much better with a deamidated form of the first species."""
    if any(one.first == 1 for one in species):
        return False
    summed = np.where(np.isnan(observed).all(axis=0), np.nan, np.nansum(observed, axis=0))
    without = _fit(summed, species)
    if without.misfit < _LEAST_GAIN:
        return False
    both = _fit(summed, [*species, species[0]._replace(first=1)])
    is_large = both.amounts[-1] > _LEAST_DEAMIDATED * both.amounts[0]
    return bool(is_large and without.misfit - both.misfit > _LEAST_GAIN)


def _columns(clusters: Clusters, label: Label, purity: float) -> Column:
    """Each cluster's light pattern, heavy pattern, and the heavy one's slope by the share that reacted."""
    columns = np.zeros((len(clusters), 3, clusters.peaks))
    for sites, rows in site_groups(clusters.ions, label):
        envelope = envelope_of(take_rows(clusters.ions, rows), label, sites)
        envelope = envelope.fitted_with(
            clusters.patterns("sequence", clusters.peaks)[rows], Chemistry(Water(purity))
        )
        one = np.ones(len(rows))
        light, heavy, less = (
            envelope.parts(np.outer(one, [1 - share, share]), reacted * purity * one).sum(axis=1)
            for share, reacted in ((0, 1.0), (1, _REACTED), (1, _REACTED - _REACTED_SD))
        )
        columns[rows] = np.stack([light, heavy, (heavy - less) / _REACTED_SD], axis=1)
    return columns


def _placed(values: Column, first: int, blank: float) -> Column:
    """Moves values [row, peak] up by `first` peaks, on an axis with room for a cluster below and above."""
    peaks = values.shape[-1]
    return np.pad(values, ((0, 0), (peaks + first, peaks - first)), constant_values=blank)
