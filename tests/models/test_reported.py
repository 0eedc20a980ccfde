"""What the models report besides the ratio: its likelihood, covariances, and each spectrum's effects."""

import numpy as np
import pytest
from scipy import stats

from o18jax import Clusters, fit
from o18jax.data.likelihood import RatioLikelihood
from o18jax.simulation.replicates import Spots, draw_heights, simulate_replicates
from tests.support import PEPTIDE, eluting, envelope

WATER = {"purity": 0.97, "o17": 0.01}


@pytest.mark.parametrize("model", ["yao", "nnls", "bilinear", "markov", "mixed", "bayes", "robust"])
def test_the_likelihood_holds_the_interval_and_nothing_of_an_absent_ion(model):
    heights = [eluting(ratio, 0.97, 6, 0.003, seed) for seed, ratio in enumerate((0.2, 1, 5))]
    found = fit(Clusters.from_dense([*heights, np.zeros((6, 10))], sequence=PEPTIDE), model)
    low, high = (found[end][:3] / (1 + found[end][:3]) for end in ("ratio_low", "ratio_high"))
    apart = found.likelihood.quantiles((0.025, 0.975))[:3].T - [low, high]
    assert (np.abs(apart) < 0.15 * (high - low)).all()
    assert (found.likelihood.flat[:3] < 0.01).all() and found.likelihood.flat[3] == 1


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_the_likelihood_keeps_one_sided_evidence(model):
    heights = [eluting(0, 0.9, 6, 0.003), eluting(1e6, 0.9, 6, 3.0, size=1)]
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE), model, purity=0.95).likelihood
    (_, light_only), (heavy_only, _) = found.quantiles((0.025, 0.975))
    assert light_only < 0.1 and heavy_only > 0.9 and (found.flat < 0.1).all()


@pytest.mark.parametrize("dof", [2, 5, 1e6])
def test_an_interval_becomes_students_t(dof):
    levels, truth = (0.025, 0.16, 0.5, 0.975), stats.t(dof, 0.4, 0.001)
    ends = (np.array([value]) for value in (0.4, *truth.interval(0.95)))
    np.testing.assert_allclose(
        RatioLikelihood.from_interval(*ends, dof).quantiles(levels)[0], truth.ppf(levels), atol=1.5e-4
    )


@pytest.mark.parametrize("model", ["nnls", "bilinear"])
def test_the_covariance_of_light_and_heavy_is_that_of_repeats(model):
    heights = [eluting(1.0, 0.7, 12, 0.01, seed) for seed in range(2000)]
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE), model).to_pandas()
    (light, both), (_, heavy) = np.cov(found.light, found.heavy)
    stated = (found.light_se**2).mean(), found.light_heavy_covariance.mean(), (found.heavy_se**2).mean()
    np.testing.assert_allclose(stated, (light, both, heavy), atol=0.15 * min(light, heavy))


def test_the_covariance_in_one_spectrum_is_that_of_repeats():
    heights = np.random.default_rng(0).normal(1e6 * envelope(1.0, 0.7) + 2e4, 2e3, (20_000, 1, 10))
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE), "nnls").to_pandas("spectrum_fits")
    (light, both), (_, heavy) = np.cov(found.light, found.heavy)
    stated = (found.light_se**2).mean(), found.light_heavy_covariance.mean(), (found.heavy_se**2).mean()
    np.testing.assert_allclose(stated, (light, both, heavy), atol=0.06 * light)


@pytest.mark.parametrize("model", ["mixed", "bayes"])
def test_each_spectrum_gets_its_own_height_and_ratio(model):
    planted = np.array([[20_000, 0.25], [24_000, 0.3], [28_000, 0.4], [22_000, 0.35], [26_000, 0.45]])
    random = np.random.default_rng(0)
    spots = [Spots(height=h, ratio=q, height_sd=0, ratio_sd=0, spectra=1) for h, q in planted]
    heights = np.concatenate([draw_heights(spot, 1, random) for spot in spots], axis=1)
    found = fit(Clusters.from_dense(heights, mass=Spots.mass), model, **WATER).to_pandas("spectrum_fits")
    np.testing.assert_allclose(found[["height", "ratio"]], planted, rtol=0.04)


@pytest.mark.parametrize(("model", "count"), [("markov", 200), ("mixed", 200), ("bayes", 40)])
def test_the_intervals_of_the_free_isotope_ratios_cover(model, count):
    spots = Spots(ratio_sd=0.0 if model == "markov" else 0.05)
    found = fit(simulate_replicates(spots, count), model, **WATER).details
    low, high = (found[f"isotope_ratio_{end}"][:, 1:6] for end in ("low", "high"))
    true = spots.isotopic_ratios[1:6]
    assert 0.9 <= np.mean((low <= true) & (true <= high)) <= 0.99
