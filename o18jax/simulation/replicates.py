"""Replicate stick spectra, drawn as in the simulation study of Zhu and Burzykowski 2011."""

from dataclasses import dataclass

import numpy as np

from o18jax.chemistry.isotopes import averagine_pattern, poisson_pattern
from o18jax.chemistry.sites import CARBOXYL, OxygenSites, Water
from o18jax.data.clusters import Clusters


@dataclass(frozen=True)
class Spots:
    """The truth of one peptide in replicate spots. The defaults are the paper's first setting."""

    ratio: float = 1 / 3
    ratio_sd: float = 0.05
    height: float = 24_000.0
    height_sd: float = 2_100.0
    sigma: float = 0.4  # the noise has the standard deviation sigma * height**power
    power: float = 0.6
    exchange: float = 8.4
    mass: float = 1584.76
    spectra: int = 6
    purity: float = 0.97
    o17: float = 0.01
    averagine: bool = False  # the paper has six Poisson peaks; real peptides are nearer to averagine
    sites: OxygenSites = CARBOXYL

    @property
    def isotopic_ratios(self) -> np.ndarray:
        mass = np.array([self.mass])
        [pattern] = averagine_pattern(mass, self.sites.peaks) if self.averagine else poisson_pattern(mass, 6)
        return np.asarray(pattern / pattern[0])


PAPER_SETTINGS = (Spots(), Spots(ratio=3.0, ratio_sd=0.5, height=8_000.0, height_sd=880.0))


def draw_heights(spots: Spots, count: int, random: np.random.Generator) -> np.ndarray:
    """Draws heights [cluster, spectrum, peak]. A height that the noise takes below zero becomes zero."""
    sites, water = spots.sites, Water(spots.purity, spots.o17)
    shares = sites.shift_shares(-np.expm1(-spots.exchange / 2), water)
    light, heavy = np.pad(spots.isotopic_ratios, (0, sites.shift)), np.convolve(shares, spots.isotopic_ratios)
    height = random.normal(spots.height, spots.height_sd, (count, spots.spectra, 1))
    ratio = random.normal(spots.ratio, spots.ratio_sd, (count, spots.spectra, 1))
    mean = np.maximum(height * (light + ratio * heavy)[..., : sites.peaks], 0.0)
    return np.asarray(np.maximum(random.normal(mean, spots.sigma * mean**spots.power), 0.0))


def simulate_replicates(spots: Spots, count: int, seed: int = 0) -> Clusters:
    return Clusters.from_dense(draw_heights(spots, count, np.random.default_rng(seed)), mass=spots.mass)
