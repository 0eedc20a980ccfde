from dataclasses import replace

import numpy as np
import pytest

from benchmarks.peers import scipy_loops
from o18jax import Clusters, fit, read_clusters, read_estimates
from o18jax.engine.sampler import Effort
from o18jax.simulation.replicates import PAPER_SETTINGS, Spots, draw_heights, simulate_replicates
from tests.support import covered, read_tsv

WATER = {"purity": 0.97, "o17": 0.01}
FIXED = Spots(ratio_sd=0.0)
HARD_CASES = {
    "the paper's": FIXED,
    "complete labelling": replace(FIXED, exchange=40),
    "zero heights": replace(FIXED, height=300, height_sd=30, sigma=1.5, power=0.4),
    "ratio 0.02": replace(FIXED, ratio=0.02),
    "ratio 50": replace(FIXED, ratio=50, height=2000, height_sd=200),
}


@pytest.mark.parametrize("case", HARD_CASES)
def test_markov_reaches_the_optimum_that_scipy_finds(case):
    spots = HARD_CASES[case]
    heights = draw_heights(spots, 6, np.random.default_rng(1))
    assert (heights == 0).any() or case != "zero heights"
    found = fit(Clusters.from_dense(heights, mass=spots.mass), "markov", **WATER)
    ratio, likelihood = np.array([scipy_loops.markov(y, spots.isotopic_ratios, **WATER) for y in heights]).T
    assert "not_converged" not in found["status"]
    assert (found["log_likelihood"] > likelihood - 0.01).all()
    same = found["log_likelihood"] < likelihood + 0.01
    assert same.sum() >= 3
    np.testing.assert_allclose(found["ratio"][same], ratio[same], rtol=0.01)


def test_markov_reaches_it_in_a_single_spectrum_too():
    heights = draw_heights(replace(FIXED, spectra=1), 6, np.random.default_rng(1))
    found = fit(Clusters.from_dense(heights, mass=FIXED.mass), "markov", **WATER)
    # Ten heights cannot tell the power, so it is held at that of counting noise.
    ratio, likelihood = np.array(
        [scipy_loops.markov(y, FIXED.isotopic_ratios, **WATER, power=0.5) for y in heights]
    ).T
    assert (found["log_likelihood"] > likelihood - 0.01).all()
    np.testing.assert_allclose(found["ratio"], ratio, rtol=0.01)


def test_lbfgs_finishes_what_fisher_scoring_leaves(monkeypatch):
    clusters = simulate_replicates(FIXED, 4)
    expected = fit(clusters, "markov", **WATER)
    monkeypatch.setattr("o18jax.models.chain.maximise._FIRST_STEPS", 0)
    monkeypatch.setattr("o18jax.models.chain.maximise._MORE_STEPS", 0)
    found = fit(clusters, "markov", **WATER)
    np.testing.assert_allclose(found["ratio"], expected["ratio"], rtol=1e-3)
    assert set(found["status"]) == {"not_converged"}  # with no step left, nothing checks the optimum


def test_the_matrix_exponential_gives_the_same_fit():
    closed, expm = (
        fit(simulate_replicates(FIXED, 4), "markov", chain=c, **WATER) for c in ("closed", "expm")
    )
    np.testing.assert_allclose(expm["ratio"], closed["ratio"], rtol=1e-6)


def test_constant_noise_and_fixed_isotopes():
    spots = replace(FIXED, power=0.0, sigma=30.0, height=5000)
    found = fit(simulate_replicates(spots, 100), "markov", noise="homoscedastic", isotopes="poisson", **WATER)
    assert (found["power"] == 0).all()
    assert found["sigma"].mean() == pytest.approx(30, rel=0.08)
    assert found["ratio"].mean() == pytest.approx(spots.ratio, rel=0.01)


@pytest.mark.parametrize("bootstrap", [0, 200])
def test_markov_is_unbiased_and_its_intervals_cover(bootstrap):
    found = fit(simulate_replicates(FIXED, 500), "markov", bootstrap=bootstrap, **WATER)
    assert found["ratio"].mean() == pytest.approx(FIXED.ratio, rel=0.002)
    assert 0.92 <= covered(found, FIXED.ratio) <= 0.98


def test_an_exchange_that_the_data_cannot_tell_gets_a_wide_interval():
    found = fit(simulate_replicates(replace(FIXED, exchange=16), 50), "markov", **WATER)
    assert set(found["status"]) == {"ok"}
    assert np.median(found["exchange_high"] - found["exchange_low"]) > 6


@pytest.mark.parametrize("spots", PAPER_SETTINGS)
def test_mixed_finds_the_ratio_and_both_spreads(spots):
    found = fit(simulate_replicates(spots, 500), "mixed", **WATER)
    assert found["ratio"].mean() == pytest.approx(spots.ratio, rel=0.01)
    assert 0.92 <= covered(found, spots.ratio) <= 0.98
    for name in ("ratio_sd", "height_sd"):
        assert np.sqrt(np.mean(found[name] ** 2)) == pytest.approx(getattr(spots, name), rel=0.06)


def test_bayes_agrees_with_jags(reference):
    found = fit(
        read_clusters(reference / "replicates/peaks.csv"), "bayes", prior="vague", **WATER
    ).to_pandas()
    assert set(found.status) == {"ok"}
    for jags in read_tsv(reference / "replicates/jags_posterior.tsv").itertuples():
        ours, width = found.set_index("cluster").loc[jags.cluster], jags.high - jags.low
        assert abs(ours[jags.parameter] - jags.median) < 0.08 * width, jags
        if jags.parameter == "ratio":
            assert ours.ratio_high - ours.ratio_low == pytest.approx(width, rel=0.25)


def test_bayes_with_fixed_effects_agrees_with_the_likelihood():
    clusters = simulate_replicates(FIXED, 8)
    drawn, best = fit(clusters, "bayes", effects="fixed", **WATER), fit(clusters, "markov", **WATER)
    width = best["ratio_high"] - best["ratio_low"]
    assert (np.abs(drawn["ratio"] - best["ratio"]) < 0.15 * width).all()
    np.testing.assert_allclose(drawn["ratio_high"] - drawn["ratio_low"], width, rtol=0.3)


def test_bayes_settles_where_the_ratios_differ_far_beyond_the_noise():
    found = fit(
        simulate_replicates(replace(PAPER_SETTINGS[1], ratio_sd=1.0, sigma=0.1), 150), "bayes", **WATER
    )
    assert set(found["status"]) <= {"ok", "imprecise"} and 0.9 <= covered(found, 3.0) < 1


def test_bayes_keeps_its_draws_and_follows_its_seed(tmp_path):
    clusters = simulate_replicates(Spots(), 3)
    fit(clusters, "bayes", keep_draws=True, seed=4, **WATER).write(tmp_path)
    stored = read_estimates(tmp_path)
    assert (stored["rhat"] < 1.02).all() and (stored["ess"] > 200).all()
    np.testing.assert_allclose(np.median(stored.details["draws_ratio"], axis=(1, 2)), stored["ratio"])
    np.testing.assert_array_equal(fit(clusters, "bayes", seed=4, **WATER)["ratio"], stored["ratio"])
    assert (fit(clusters, "bayes", seed=5, **WATER)["ratio"] != stored["ratio"]).all()


@pytest.mark.parametrize(("longer", "status"), [((), "not_converged"), ((Effort(9, 3),), "ok")])
def test_a_chain_that_has_not_mixed_is_run_longer_or_named(monkeypatch, longer, status):
    monkeypatch.setattr("o18jax.models.chain.bayes._EFFORTS", (Effort(leapfrog_steps=0), *longer))
    assert fit(simulate_replicates(Spots(), 1), "bayes", **WATER)["status"][0] == status
