"""The bootstrap's replicates, as --keep-draws keeps them."""

import numpy as np
import pytest
from scipy import stats

import o18jax
from benchmarks.peers import scipy_loops
from tests.support import PEPTIDE, eluting, natural_pattern


def test_the_replicates_of_bilinear_are_refits_of_resampled_spectra(tmp_path):
    heights = np.array([eluting(2.0, spectra=12, noise=0.05)] * 2)
    heights[1, 3, 9] = np.nan  # an empty peak, whose lack sends the cluster down the general path
    clusters = o18jax.Clusters.from_dense(heights, sequence=PEPTIDE)
    o18jax.fit(clusters, "bilinear", purity=0.95, bootstrap=1010, keep_draws=True).write(tmp_path, write="h5")
    kept = o18jax.read_estimates(tmp_path).details["bootstrap_ratio"]
    assert kept.shape == (2, 1010)

    columns, random = scipy_loops.design(natural_pattern(PEPTIDE), 0.95), np.random.default_rng(0)
    refits = [scipy_loops.alternate(random.choice(heights[0], 12), columns)[0] for _ in range(500)]
    fractions = list(map(scipy_loops.heavy_fraction, refits))
    for ratios in kept:
        assert stats.ks_2samp(ratios / (1 + ratios), fractions).pvalue > 0.001


def test_the_replicates_of_robust_scatter_as_repeated_measurements_do():
    heights = [eluting(2.0, spectra=12, noise=0.05, seed=seed) for seed in range(60)]
    found = o18jax.fit(o18jax.Clusters.from_dense(heights, sequence=PEPTIDE), bootstrap=200, keep_draws=True)
    within = np.log(found.details["bootstrap_ratio"] / found["ratio"][:, None])
    assert np.sqrt(np.mean(within**2)) == pytest.approx(np.log(found["ratio"]).std(), rel=0.35)


@pytest.mark.parametrize("replicates", [0, 10_001])
def test_there_must_be_replicates_and_room_for_them(replicates):
    clusters = o18jax.Clusters.from_dense([eluting(2.0)], sequence=PEPTIDE)
    with pytest.raises(o18jax.InputError, match="keep_draws needs"):
        o18jax.fit(clusters, "bilinear", bootstrap=replicates, keep_draws=True)
