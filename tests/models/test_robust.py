from dataclasses import replace

import numpy as np
import pytest

import o18jax
from benchmarks import samples
from o18jax import Clusters, fit
from o18jax.models.robust.stages import Stages
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.replicates import PAPER_SETTINGS, simulate_replicates
from tests.support import PEPTIDE, covered, eluting, envelope, over_elution

LEVELS = np.array([3.0, 10, 30, 100, 1000])


@pytest.mark.parametrize(
    "instrument", [Instrument(weak_loss=0), Instrument(), Instrument(weak_loss=0.45, knee=8, steepness=3)]
)
def test_it_learns_the_instrument_and_its_intervals_cover(instrument):
    sample = samples.simulated(Mixture(ions=1500, identified=0.5, minutes=6, purity=0.9), instrument, seed=5)
    found = fit(sample.clusters())
    [learnt], figures = found.calibration.values(), sample.score(found.ions)
    np.testing.assert_allclose(learnt.gain(LEVELS), instrument.response(LEVELS * instrument.limit), atol=0.06)
    assert learnt.noise[2] == pytest.approx(instrument.noise[2], rel=0.3)
    assert learnt.purity == pytest.approx(0.9, abs=0.02)
    assert figures["quantified"] >= 0.85 and figures["median_error"] <= 0.05 and figures["gross"] <= 0.02
    assert 0.9 <= figures["coverage"] <= 0.99 and figures["false_ok"] <= 2


def test_it_learns_carbon_13_and_a_prior_for_lysine_and_for_arginine():
    mixture = Mixture(ions=1500, identified=0.5, minutes=6, carbon13=0.011, lysine_slowing=3)
    sample = samples.simulated(mixture, Instrument(weak_loss=0), seed=6)
    [learnt] = fit(sample.clusters()).calibration.values()
    assert learnt.carbon13 == pytest.approx(0.011, abs=5e-5) and (learnt.response > 0.97).all()
    for residue, weights in zip("KR", learnt.terminus_weights[[11, 18]], strict=True):
        own = np.array([sequence.endswith(residue) for sequence in sample.truth["sequence"]])
        assert weights @ learnt.prior[0] == pytest.approx(sample.truth["incorporation"][own].mean(), abs=0.03)


@pytest.mark.parametrize("uptake", [0, 0.35, 1])
def test_a_deamidated_ion_may_have_taken_up_a_third_oxygen(uptake):
    light = envelope(0)
    heavy = np.convolve(envelope(2.0) - light, [1 - uptake, 0, uptake])[:10]
    heights = np.array([*many(1.0), over_elution(light + heavy, 10, 0.005, 0)])
    found = fit(
        Clusters.from_dense(heights, sequence=[PEPTIDE] * 40 + [PEPTIDE.replace("N", "N[Deamidated]")])
    )
    assert (found["status"][-1], found["ratio"][-1]) == ("ok", pytest.approx(2, rel=0.05))
    # The estimate is a weighted mean of values from 0 to 1, so a true value at an end is missed: 1 by 0.083.
    assert found.details["uptake"][-1] == pytest.approx(uptake, abs=0.1)


def test_a_lookalike_of_a_heavy_form_is_believed_only_in_a_labelled_run():
    lookalike = eluting(1.0, 1.0, 10, 0.005)
    unlabelled, labelled = (
        fit(Clusters.from_dense([lookalike, *many(ratio, 200)], sequence=PEPTIDE))["status"][0]
        for ratio in (0, 1.0)
    )
    assert (unlabelled, labelled) == ("imprecise", "ok")


def test_the_bootstrap_follows_an_ions_own_noise_and_keeps_the_uncertainty_of_interference():
    heights = np.array([eluting(1.0, 0.9, 20, 0.05 if seed > 1 else 0.002, seed) for seed in range(40)])
    heights[1, :, 4:7] *= [1.5, 1.2, 1]
    by_law, drawn = (
        fit(Clusters.from_dense(heights, sequence=PEPTIDE), bootstrap=n)["log2_ratio_se"] for n in (0, 200)
    )
    # Both ions are quiet, so the bootstrap narrows both. But the second has lost two peaks to interference,
    # which leaves it 1.9 times the first one's error, where forgetting the interference would leave it equal.
    assert drawn[0] < 0.8 * by_law[0] and drawn[1] > 1.5 * drawn[0]
    assert np.median(drawn[2:] / by_law[2:]) == pytest.approx(1, abs=0.15)


def many(ratio, count=40):
    return np.array([eluting(ratio, 0.9, 10, 0.005, seed) for seed in range(count)])


@pytest.mark.parametrize("peak", [0, 1, 4, 5])
@pytest.mark.parametrize("spectra", [slice(None), slice(4, 6)])
def test_an_interfered_chromatogram_or_apex_gives_no_wrong_ok(peak, spectra):
    heights = many(1.0)
    heights[0, spectra, peak] *= 3
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE))
    assert found["ratio"][0] == pytest.approx(1, rel=0.08)


def test_peaks_under_the_detection_limit_are_not_zeros():
    heights = many(0.1)
    heights[heights < 40_000] = 0
    clusters = Clusters.from_dense(heights, sequence=PEPTIDE)
    assert np.median(fit(clusters, "bilinear")["ratio"]) < 0.06
    assert np.median(fit(clusters)["ratio"]) == pytest.approx(0.1, rel=0.2)


def test_it_works_without_sequences_and_with_the_bootstrap():
    assert covered(fit(Clusters.from_dense(many(2.0), mass=1162.62), bootstrap=200), 2.0) > 0.9


@pytest.mark.parametrize("spots", PAPER_SETTINGS)
def test_its_intervals_cover_where_the_ratio_varies_between_spots(spots):
    found = fit(simulate_replicates(replace(spots, averagine=True), 400), purity=spots.purity, o17=spots.o17)
    assert 0.92 <= covered(found, spots.ratio) <= 0.98


def test_with_too_few_clusters_it_says_that_it_used_defaults():
    [learnt] = fit(Clusters.from_dense(many(1.0, 1)[:, :2], sequence=PEPTIDE)).calibration.values()
    assert all("default" in line for line in learnt.describe())


def test_the_order_of_the_clusters_does_not_matter(small_clusters, small_estimates):
    order = np.random.default_rng(0).permutation(len(small_clusters))
    np.testing.assert_allclose(
        o18jax.fit(small_clusters.take(order))["ratio"], small_estimates["ratio"][order], rtol=1e-6
    )


def test_the_result_is_the_same_in_blocks(small_clusters, small_estimates, monkeypatch):
    monkeypatch.setattr("o18jax.models.robust.model._BLOCK", len(small_clusters) // 3)
    found = fit(small_clusters)
    np.testing.assert_equal(found.ions, small_estimates.ions)
    np.testing.assert_equal(found.details, small_estimates.details)
    np.testing.assert_equal(found.likelihood, small_estimates.likelihood)


def test_the_screen_moves_no_interval_by_more_than_a_trace(small_clusters, small_estimates, monkeypatch):
    monkeypatch.setattr(Stages, "unmix_screened", Stages.unmix_in_full)
    full, screened = fit(small_clusters), small_estimates
    ok = full["status"] == "ok"
    width = (full["ratio_high"] - full["ratio_low"])[ok]
    moved = np.max(
        [np.abs(screened[end] - full[end])[ok] for end in ("ratio", "ratio_low", "ratio_high")], axis=0
    )
    assert 0 < np.median(moved / width) < 0.001 and (moved / width).max() < 0.02
    assert (screened["status"] == full["status"]).mean() > 0.99


def test_peaks_between_the_forms_give_no_precise_ratio():
    """An ion one dalton lighter fills only the odd peaks, so that nothing is left for light and heavy."""
    shape = np.zeros(10)
    shape[[1, 3, 5]] = 1
    clusters = o18jax.Clusters.from_dense(over_elution(shape, 10, 0.01, 0)[None], sequence=PEPTIDE, charge=2)
    assert o18jax.fit(clusters, fitness_check=False)["status"][0] != "ok"
