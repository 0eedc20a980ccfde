import numpy as np
import pytest

from o18jax.data.ions import describe_ions
from o18jax.simulation.instrument import Instrument, acquire, peak_heights
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.replicates import Spots, draw_heights
from tests.support import PEPTIDE, cli, contents, envelope, read_tsv

TRUTH = describe_ions(1, sequence=PEPTIDE, charge=2, rt=30.0)
TRUTH |= {"ratio": np.array([3.0]), "incorporation": np.array([0.8]), "abundance": np.array([4e6])}


def test_heights_follow_the_label():
    np.testing.assert_allclose(
        peak_heights(TRUTH, Mixture())[0].sum(axis=0), 1e6 * envelope(3, 0.8, peaks=12), atol=10
    )


def test_a_spectrum_has_a_limit_an_offset_and_a_tail():
    run = acquire(
        TRUTH,
        Mixture(minutes=1),
        Instrument(mass_offset=10, noise_peaks=0, interval=0.25),
        np.random.default_rng(0),
    )
    mz, height = run.peaks.rows["mz"], run.peaks.rows["height"]
    first = np.abs(mz - 582.319) < 0.1
    assert height.min() > 1000
    assert 1e6 * (np.median(mz[first]) / 582.31897 - 1) == pytest.approx(10, abs=0.5)
    assert np.average(run.time[run.peaks.owners][first], weights=height[first]) > 30.5


def test_replicates_follow_the_noise_law():
    heights = draw_heights(Spots(ratio_sd=0, height_sd=0), 2000, np.random.default_rng(0))
    np.testing.assert_allclose(heights.std(axis=(0, 1)), 0.4 * heights.mean(axis=(0, 1)) ** 0.6, rtol=0.03)


def test_the_seed_decides_the_files(tmp_path):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        cli("simulate", "--ions", 3000, "--minutes", 1, "--seed", seed, "-o", tmp_path / name)
    assert contents(tmp_path / "a") == contents(tmp_path / "b") != contents(tmp_path / "c")
    assert set(read_tsv(tmp_path / "a/truth.tsv").kind) == {"labelled", "c_terminal", "absent"}
