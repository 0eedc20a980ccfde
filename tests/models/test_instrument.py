"""What is learnt of an instrument, against the simulator's planted values."""

import numpy as np
import pyopenms
import pytest

import o18jax
from benchmarks import samples
from o18jax.chemistry.isotopes import exact_pattern, exact_shifts
from o18jax.models.instrument.learning import learn_ceiling, learn_noise
from o18jax.models.instrument.mass_error import without_jumps
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from tests.support import cli

MIXTURE = Mixture(ions=500, identified=0.5, minutes=3)


@pytest.fixture(scope="module")
def plain():
    return samples.simulated(MIXTURE, Instrument(), 0)


def test_a_sound_run_has_no_ceiling_and_no_jump(plain):
    assert learn_ceiling(plain.run) == np.inf and without_jumps(plain.run) == (plain.run, [])


def test_clipped_ions_get_their_ratios_from_the_heights_below_the_ceiling():
    sample = samples.simulated(MIXTURE, Instrument(ceiling=60), 0)
    clusters = sample.clusters()
    figures = sample.score(o18jax.fit(clusters).ions)
    assert learn_ceiling(sample.run) == 60_000 and "the detector clips" in " ".join(
        clusters.provenance["notes"]
    )
    assert figures["quantified"] > 0.85 and figures["gross"] < 0.01 and figures["coverage"] > 0.88


@pytest.mark.parametrize("jump", [12, -40])
def test_a_jump_of_the_mass_error_is_taken_out(plain, jump):
    run, [note] = without_jumps(samples.simulated(MIXTURE, Instrument(mass_jump=jump), 0).run)
    assert f"by {jump:+} ppm at 120 s" in note.text
    np.testing.assert_allclose(run.peaks.rows["mz"], plain.run.peaks.rows["mz"], rtol=1e-6)


def test_a_slow_wave_of_the_mass_error_is_followed():
    sample = samples.simulated(Mixture(ions=1000, identified=0.5, minutes=4), Instrument(), 0)
    peaks = sample.run.peaks
    peaks.rows["mz"] *= 1 + 6e-6 * np.sin(2 * np.pi * sample.run.time / 240 + 1).repeat(peaks.counts)
    assert sample.clusters(neighbours=False).provenance["runs"]["run"]["mass_scatter"] < 1.6


def test_the_noise_law_is_learnt_from_pairs_of_chromatograms():
    random = np.random.default_rng(0)
    mean = random.lognormal(3.5, 1.5, (1500, 1, 1)) * np.c_[[1, 0.6]] * np.exp(-(np.linspace(-1, 1, 15) ** 2))
    height = random.normal(mean, np.sqrt(0.4**2 * mean + (0.03 * mean) ** 2))
    level = np.array([10, 100, 1000])
    learnt = learn_noise(500 * height, np.full((1500, 15), 500.0))
    np.testing.assert_allclose(learnt.variance(level), 0.4**2 * level + (0.03 * level) ** 2, rtol=0.25)


def test_each_peak_lies_at_the_mean_of_its_fine_structure():
    formula = np.array([[60.0, 95, 15, 18, 4]])
    generator = pyopenms.FineIsotopePatternGenerator(1e-9, False)
    peaks = pyopenms.EmpiricalFormula("C60H95N15O18S4").getIsotopeDistribution(generator).getContainer()
    mass, share = np.array([(peak.getMZ(), peak.getIntensity()) for peak in peaks]).T
    above = mass - mass.min()
    expected = np.bincount(above.round().astype(int), above * share) / np.bincount(
        above.round().astype(int), share
    )
    np.testing.assert_allclose(exact_shifts(formula, exact_pattern(formula, 6))[0], expected[:6], atol=1e-4)


def test_the_simulator_writes_every_effect(tmp_path):
    effects = ("saturation", "mass-jump", "faims", "second-peaks", "isomer-names")
    cli("simulate", "--ions", 1500, "--minutes", 3, *(f"--effect={name}" for name in effects), "-o", tmp_path)
    with pytest.warns(UserWarning, match="the detector clips"):
        found = o18jax.quantify(tmp_path / "run.mzML", tmp_path / "ids.tsv")
    ions = found.to_pandas()
    assert "jumps by +12 ppm" in " ".join(found.clusters.provenance["notes"]) and set(ions.voltage) == {
        -45,
        -65,
    }
    assert ions.duplicated(["sequence", "charge"]).any() and (ions.same_peak != "").any()
