import numpy as np
import pytest
from scipy import optimize

from benchmarks.peers import scipy_loops
from benchmarks.samples import eluting_heights
from o18jax import Clusters, fit
from tests.support import PEPTIDE, covered, eluting


def test_bilinear_equals_a_scipy_loop():
    height, mass, _ = eluting_heights(200, 12, 10)
    clusters = Clusters.from_dense(height + 1, mass=mass)
    patterns = clusters.patterns("averagine", 10)
    expected = [scipy_loops.bilinear(y + 1, g, 0.95)[0] for y, g in zip(height, patterns, strict=True)]
    np.testing.assert_allclose(fit(clusters, "bilinear", purity=0.95)["heavy_fraction"], expected, atol=1e-8)


def test_nnls_equals_scipy_in_each_spectrum_whatever_the_baseline():
    height = eluting(3.0, 0.8, 6, noise=0.02) + 5000
    clusters = Clusters.from_dense([height], sequence=PEPTIDE)
    columns = np.column_stack([scipy_loops.design(clusters.patterns("sequence", 10)[0], 0.9), np.ones(10)])
    amounts = [optimize.lsq_linear(columns, y, ([0, 0, 0, -np.inf], np.inf), "bvls").x[:3] for y in height]
    found = fit(clusters, "nnls", purity=0.9).to_pandas("spectrum_fits")
    np.testing.assert_allclose(
        found.heavy / (found.light + found.heavy), list(map(scipy_loops.heavy_fraction, amounts))
    )


def test_yao_misses_the_heavy_molecules_that_kept_both_oxygens():
    found = fit(Clusters.from_dense([eluting(2.0, 0.6, 6)], sequence=PEPTIDE), "yao")
    assert found["ratio"][0] == pytest.approx(2 * 0.84 / (1 + 2 * 0.16), rel=1e-4)


def test_a_spectrum_with_two_gaps_is_left_out():
    height = eluting(1.0, 0.9, 6)
    height[2, [1, 4]] = 0
    found = fit(Clusters.from_dense([height], sequence=PEPTIDE), "bilinear")
    assert (found["ratio"][0], found["spectra"][0]) == (pytest.approx(1, rel=1e-4), 5)


def test_the_fitness_check_marks_a_neighbour_and_can_be_switched_off():
    height = eluting(1.0, 0.9, 6, 0.003)
    height[:, 3] += height[:, 0]
    clusters = Clusters.from_dense([height], sequence=PEPTIDE)
    assert fit(clusters, "bilinear")["status"][0] == "poor_fit"
    assert fit(clusters, "bilinear", fitness_check=False)["status"][0] != "poor_fit"


@pytest.mark.parametrize("model", ["yao", "nnls", "bilinear"])
@pytest.mark.parametrize(("spectra", "bootstrap"), [(12, 0), (3, 0), (12, 400), (3, 400)])
def test_intervals_cover(model, spectra, bootstrap):
    heights = [eluting(0.5, 0.97, spectra, 0.02, seed) for seed in range(500)]
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE), model, bootstrap=bootstrap)
    assert 0.91 < covered(found, 0.5) < 0.99


def test_the_bootstrap_follows_its_seed_and_not_its_company():
    clusters = Clusters.from_dense(
        [eluting(1.0, 0.9, 12, 0.02, seed) for seed in range(40)], sequence=PEPTIDE
    )
    first, other = (fit(clusters, "bilinear", bootstrap=100, seed=seed)["ratio_low"] for seed in (1, 2))
    alone = fit(clusters.take(np.array([33, 5])), "bilinear", bootstrap=100, seed=1)["ratio_low"]
    np.testing.assert_allclose(alone, first[[33, 5]], rtol=1e-12)
    assert (first != other).mean() > 0.8
