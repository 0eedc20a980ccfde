from dataclasses import replace

import numpy as np
import pytest

import o18jax
from benchmarks import samples
from o18jax import Clusters, fit
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.replicates import PAPER_SETTINGS, simulate_replicates
from tests.support import PEPTIDE, covered, eluting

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


def many(ratio, count=40):
    return np.array([eluting(ratio, 0.9, 10, 0.005, seed) for seed in range(count)])


@pytest.mark.parametrize("peak", [0, 1, 4, 5])
@pytest.mark.parametrize("spectra", [slice(None), slice(4, 6)])
def test_an_interfered_chromatogram_or_apex_gives_no_wrong_ok(peak, spectra):
    heights = many(1.0)
    heights[0, spectra, peak] *= 3
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE))
    assert found["ratio"][0] == pytest.approx(1, rel=0.08)


def test_peaks_under_the_limit_are_not_zeros():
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
