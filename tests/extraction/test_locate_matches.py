from dataclasses import replace

import numpy as np
import pytest

import o18jax
from benchmarks.samples import simulated
from benchmarks.wrong_lists import SPOILS
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import take_rows
from o18jax.extraction import extract_run, extract_spots
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from tests.extraction.runs import profile, run_of
from tests.support import PEPTIDE, envelope


@pytest.fixture(scope="module")
def sample():
    return simulated(Mixture(ions=2500, identified=0.2, minutes=8), Instrument(), 7)


def extracted(sample, fault, size):
    table = SPOILS[fault](take_rows(sample.ids.table, np.arange(size)), np.random.default_rng(0))
    run = replace(sample.run, scan_times={n: 1.2 * n for n in range(len(sample.run))})
    return extract_run(run, replace(sample.ids, table=table), ExtractSettings(neighbours=False))


@pytest.mark.parametrize("size", [20, 300])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("[M+H]+", "1.007 Da lower"),
        ("heavy masses", "heavy form"),
        ("masses + 16 Da", "does not fit the run"),
        ("masses + 100 ppm", r"fit at -\d+ ppm"),
        ("masses to one decimal", "rounded"),
        ("times + 90 s", r"elute \d\d s earlier"),
        ("times shuffled", "not at its times"),
        ("scans - 40, alone", r"elute \d\d s later"),
    ],
)
def test_a_list_that_does_not_fit_is_refused_with_its_cause(sample, fault, cause, size):
    with pytest.raises(o18jax.InputError, match=cause):
        extracted(sample, fault, size)


@pytest.mark.parametrize("size", [20, 300])
@pytest.mark.parametrize(
    ("fault", "note"),
    [("scans - 40, with times", "its times were used"), ("times - 20 s", "s later than it says")],
)
def test_whichever_fits_is_used_and_named(sample, fault, note, size):
    found, right = extracted(sample, fault, size), extracted(sample, "none", size)
    assert note in " ".join(found.provenance["notes"]) and not right.provenance["notes"]
    assert np.mean(np.abs(found["rt"] - right["rt"]) < 3) >= 0.9


def test_masses_that_scatter_fail_the_calibration_unless_a_tolerance_is_given():
    sample = simulated(Mixture(ions=400, identified=0.5, minutes=3), Instrument(), 0)
    mass = sample.ids["mass"] * (1 + np.random.default_rng(0).normal(0, 18e-6, len(sample.ids)))
    ids = replace(sample.ids, table=sample.ids.table | {"sequence": 0 * sample.ids["sequence"], "mass": mass})
    with pytest.raises(o18jax.InputError, match="calibration failed"):
        extract_run(sample.run, ids, ExtractSettings(neighbours=False))
    assert len(extract_run(sample.run, ids, ExtractSettings(neighbours=False, tolerance=50))) >= 150


def test_protonated_masses_of_spots_are_refused(sample):
    some = sample.ids.take(np.abs(sample.ids["rt"] - sample.run.time[200]) < 8)
    mz = some["mass"][:, None] + 1.00728 + 1.003 * np.arange(10)
    spot = type(sample.run).from_spectra(
        "spot", [(np.sort(mz.ravel()), np.tile(envelope(1.0), len(mz))[np.argsort(mz.ravel())])], np.zeros(1)
    )
    listed = replace(some, table=some.table | {"sequence": 0 * some["sequence"], "mass": mz[:, 0]})
    with pytest.raises(o18jax.InputError, match=r"1\.007 Da lower"):
        extract_spots([spot], listed, ExtractSettings(replicates=True))


TWO_PEAKS = run_of(profile(100) * envelope(2.0) + profile(400) * envelope(0.5))


def test_a_native_id_places_a_match(quantify):
    native = "sample=1 period=1 cycle=14 experiment=2"
    run, table = (
        replace(TWO_PEAKS, native_times={native: 399.0}),
        f"peptidoform,spectrum_id\n{PEPTIDE}/2,{native}",
    )
    assert list(quantify(run, table)["rt"]) == [400]
    with pytest.raises(o18jax.InputError, match="none of the scans"):
        quantify(TWO_PEAKS, table)


def test_a_fragment_scan_lies_between_the_survey_scans(quantify):
    run = replace(TWO_PEAKS, scan_times={10 * n: float(n) for n in range(600)})
    assert list(quantify(run, f"sequence,charge,scan\n{PEPTIDE},2,1013")["rt"]) == [100]
