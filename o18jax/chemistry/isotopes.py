"""Natural isotope patterns for whole batches: the share of molecules with 0, 1, 2... extra neutrons."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from o18jax.chemistry.elements import ABUNDANCES, ELEMENT_MASSES, ISOTOPE_SHIFTS, NATURAL_STEP

Floats = NDArray[np.float64]

AVERAGINE = np.array([4.9384, 7.7583, 1.3577, 1.4773, 0.0417])  # C, H, N, O, S per residue (Senko 1995)


def exact_pattern(formula: Floats, peaks: int) -> Floats:
    """Patterns [peptide, peak] from atom counts [peptide, element], which need not be whole.

    A pattern is the product of each element's polynomial raised to its count. The logarithm of that
    product is linear in the counts, so one matrix product and one series exponential serve the batch.
    """
    return _series_exp(np.einsum("ek,ne->kn", _element_logarithms(peaks), formula, order="C"))


def exact_shifts(formula: Floats, pattern: Floats) -> Floats:
    """The mean mass of each peak [peptide, peak] of these formulas' `exact_pattern`, above the monoisotopic.

    With P for the pattern's polynomial, the peaks' summed masses are P times the sum over the elements of
    count * (the element's polynomial weighted by mass) / (the element's polynomial).
    """
    peaks = pattern.shape[1]
    per_molecule, summed = formula @ _element_mass_series(peaks), np.zeros_like(pattern)
    for order in range(1, peaks):
        summed[:, order:] += per_molecule[:, order, None] * pattern[:, : peaks - order]
    usual = NATURAL_STEP * np.arange(peaks)
    shifts = summed / np.maximum(pattern, 1e-300)
    return np.where(np.abs(shifts - usual) < 0.1, shifts, usual)  # a vanishing peak's mean is rounding error


@cache
def _element_mass_series(peaks: int) -> Floats:
    """Power series [element, order] of each element's polynomial weighted by mass, over the plain one."""
    plain, shifts = (
        np.array([np.pad(own, (0, peaks))[:peaks] for own in table.values()])
        for table in (ABUNDANCES, ISOTOPE_SHIFTS)
    )
    series = np.zeros_like(plain)
    for k in range(1, peaks):
        known = sum(series[:, m] * plain[:, k - m] for m in range(1, k))
        series[:, k] = (plain[:, k] * shifts[:, k] - known) / plain[:, 0]
    return series


def averagine_formula(mass: Floats, extra_sulphur: Floats | float = 0.0) -> Floats:
    """Atom counts of an average peptide of this mass. Other atoms make room for any extra sulphur."""
    sulphur = np.maximum(mass / (AVERAGINE @ ELEMENT_MASSES) * AVERAGINE[-1] + extra_sulphur, 0.0)
    residues = np.maximum(mass - sulphur * ELEMENT_MASSES[-1], 0.0) / (AVERAGINE[:-1] @ ELEMENT_MASSES[:-1])
    return np.vstack([np.outer(AVERAGINE[:-1], residues), sulphur]).T


def averagine_pattern(mass: Floats, peaks: int, extra_sulphur: Floats | float = 0.0) -> Floats:
    return exact_pattern(averagine_formula(mass, extra_sulphur), peaks)


def poisson_pattern(mass: Floats, peaks: int) -> Floats:
    """The Poisson approximation, with the rate of Breen 2000."""
    rate = np.maximum(0.000594 * mass - 0.03091, 0.0)
    logarithm = np.zeros((peaks + 1, len(mass)))
    logarithm[0], logarithm[1] = -rate, rate
    return _series_exp(logarithm[:peaks])


def with_extra_neutrons(pattern: Floats, extra: Floats) -> Floats:
    """Patterns [peptide, peak] whose mean is higher by `extra`, as if by a little more of a rare isotope."""
    peaks = pattern.shape[1]
    enriched, share = np.zeros_like(pattern), np.exp(-extra)[:, None]
    for k in range(min(peaks, 5)):  # Poisson's series, which also serves for a negative mean
        enriched[:, k:] += share * pattern[:, : peaks - k]
        share = share * extra[:, None] / (k + 1)
    return np.maximum(enriched, 0.0)


@cache
def _element_logarithms(peaks: int) -> Floats:
    """Power series [element, order] of the logarithm of each element's polynomial."""
    polynomial = np.array([np.pad(shares, (0, peaks))[:peaks] for shares in ABUNDANCES.values()])
    series = np.zeros_like(polynomial)
    series[:, 0] = np.log(polynomial[:, 0])
    for k in range(1, peaks):
        known = sum(m * series[:, m] * polynomial[:, k - m] for m in range(1, k))
        series[:, k] = (polynomial[:, k] - known / k) / polynomial[:, 0]
    return series


def _series_exp(logarithm: Floats) -> Floats:
    """The exponential [peptide, order] of power series [order, peptide], from f' = f log(f)'."""
    slope = logarithm * np.arange(len(logarithm))[:, None]
    series = np.empty_like(logarithm)
    series[0] = np.exp(logarithm[0])
    for k in range(1, len(series)):
        series[k] = np.einsum("mn,mn->n", slope[k:0:-1], series[:k]) / k
    # A fraction of an atom can leave a far peak a hair below zero.
    return np.maximum(series, 0.0, out=series).T
