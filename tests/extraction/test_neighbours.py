from dataclasses import replace

import numpy as np
import pytest

import o18jax
from benchmarks import samples
from benchmarks.dense import DENSE, beside_truth, figures
from o18jax.simulation.instrument import REALISTIC
from tests.extraction.runs import MZ, TIME, profile, run_of
from tests.support import cli, envelope, read_tsv

WINDOW = np.r_[MZ[0] - 1.0023 / 2 * np.arange(4, 0, -1), MZ]


def merged(own, neighbour, ppm):
    """Heights on WINDOW. Each pair of peaks becomes one centroid, at its weighted mean."""
    whole = own + neighbour
    return run_of(whole, WINDOW * (1 + 1e-6 * ppm * neighbour / (whole + 1e-9)))


def in_window(heights, first):
    return np.r_[np.zeros(4 + first), heights, np.zeros(4)][:14]


@pytest.mark.parametrize(
    ("first", "delay", "ppm", "log2_error", "share_error"),
    [(4, 7, 10, 0.1, 0.04), (-4, 5, -10, 0.07, 0.04), (2, 4, -15, 0.2, 0.04), (-2, 0, 15, 0.07, 0.08)],
    ids=["on the heavy form", "from below", "on the flank", "only its m/z differs"],
)
def test_a_neighbour_is_taken_out(quantify, first, delay, ppm, log2_error, share_error):
    """The aim is a log2 ratio within 0.07 and a share within 0.04. The wider bounds record a known bias.

    The fit gives a neighbour too little. On the heavy form or the flank, that leaves 0.09 and 0.18 in the
    log2 ratio, of 0.48 and 1.75 without the fit. Where only the m/z differs, the share reads 0.07 low.
    """
    own, neighbour = (
        profile(300) * in_window(envelope(0.5), 0),
        profile(300 + delay) * in_window(envelope(0.5), first),
    )
    run = merged(own, 0.7 * neighbour, ppm)
    joint, alone = (quantify(run, neighbours=on, tolerance=10) for on in (True, False))
    assert abs(np.log2(joint["ratio"][0] / 0.5)) < abs(np.log2(alone["ratio"][0] / 0.5)) / 5
    assert abs(np.log2(joint["ratio"][0] / 0.5)) < log2_error
    used = np.isin(TIME, joint.clusters.spectra.rows["time"])
    planted = 0.7 * neighbour[used, 4:11].sum() / (own + 0.7 * neighbour)[used, 4:11].sum()
    assert joint["neighbour_share"][0] == pytest.approx(planted, abs=share_error)
    assert np.isnan(alone["neighbour_share"][0])


def test_an_ion_alone_gets_no_neighbour_even_if_its_peak_is_ragged(quantify):
    found = quantify(run_of((profile(300) + 0.6 * profile(309)) * envelope(2.0)))
    assert found["neighbour_share"][0] < 0.02 and found["ratio"][0] == pytest.approx(2, rel=0.01)


def test_a_shoulder_at_the_identification_is_taken_before_a_taller_peak(quantify):
    found = quantify(run_of(profile(302) * envelope(2.0) + 6 * profile(315) * envelope(0.2)))
    assert (found["rt"][0], found["ratio"][0]) == (pytest.approx(302, abs=2), pytest.approx(2, rel=0.1))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("neighbours", [True, False])
def test_a_height_near_the_largest_float32_does_not_overflow(quantify, neighbours):
    heights, mz = profile(300) * envelope(2.0), np.tile(MZ, (len(TIME), 1))
    heights[301, 4], mz[301, 4] = 3e38, MZ[4] * (1 + 5e-6)
    clusters = quantify(run_of(heights, mz), neighbours=neighbours).clusters
    assert not any(np.isinf(column).any() for column in clusters.spectra.rows.values())


def test_the_spray_of_a_spectrum_is_told_from_elution():
    run = samples.simulated(
        replace(DENSE, ions=1000, minutes=1), replace(REALISTIC, exact_masses=False), 0
    ).run
    factor = np.where(np.arange(len(run)) == 25, 0.3, 1)
    rows = run.peaks.rows | {"height": run.peaks.rows["height"] * factor[run.peaks.owners]}
    spray = replace(run, peaks=replace(run.peaks, rows=rows)).spray
    np.testing.assert_allclose((spray / run.spray)[5:-5], factor[5:-5], rtol=0.1)
    # The simulated spray itself varies by 5% from spectrum to spectrum, and this allows three times that.
    np.testing.assert_allclose(spray[5:-5], factor[5:-5], rtol=0.15)


def test_in_a_dense_run_more_ratios_are_right_and_the_intervals_hold():
    sample = samples.simulated(replace(DENSE, ions=6000, minutes=6), REALISTIC, 1)
    joint, alone = (
        figures(beside_truth(o18jax.fit(sample.clusters(neighbours=on)).ions, sample.truth))
        for on in (True, False)
    )
    assert joint["right"] > alone["right"] + 0.05 and joint["gross"] <= 0.03
    assert 0.91 <= joint["coverage"] <= 0.98 and joint["wrong bounds"] <= 0.01


def test_the_flag_turns_it_off_and_the_plot_shows_it(small_run, small_estimates, tmp_path):
    cli("quantify", small_run / "run.mzML", "--ids", small_run / "ids.tsv", "--no-neighbours", "-o", tmp_path)
    assert read_tsv(tmp_path / "ions.tsv").neighbour_share.isna().all()
    crowded = int(np.nanargmax(small_estimates["neighbour_share"]))
    peaks = o18jax.plot_ion(small_estimates, crowded).axes[-1]
    [bars] = (bars for bars in peaks.containers if bars.get_label() == "neighbours")
    assert (
        sum(bar.get_height() for bar in bars) > 0.2 * small_estimates.details["observed"][crowded, :7].sum()
    )


def test_single_precision_finds_the_neighbours_that_double_does(small_run, small_clusters, monkeypatch):
    monkeypatch.setattr("o18jax.extraction.neighbours.joint._SEARCH_BITS", 64)
    double = o18jax.extract(small_run / "run.mzML", small_run / "ids.tsv")
    first, second = (o18jax.fit(clusters, "bilinear")["ratio"] for clusters in (small_clusters, double))
    assert 0 < np.nanquantile(np.abs(np.log2(first / second)), 0.99) < 1e-4
