from dataclasses import replace

import numpy as np
import pytest

import o18jax
from benchmarks import samples
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from tests.extraction.runs import MZ, TIME, profile, run_of
from tests.support import PEPTIDE, eluting, envelope, read_tsv


def test_the_elution_peak_at_the_identification_is_taken(quantify):
    run = run_of(profile(300) * envelope(2.0) + 5 * profile(330) * envelope(0.1))
    found = quantify(run)
    assert (found["rt"][0], found["ratio"][0]) == (300, pytest.approx(2, rel=0.01))


def test_boundaries_cut_off_a_neighbour_on_the_flank(quantify):
    run = run_of(profile(300) * envelope(1.0) + 0.6 * profile(309) * np.roll(envelope(0), 2))
    cut, whole = (
        abs(np.log(quantify(run, boundaries=on, neighbours=False)["ratio"][0])) for on in (True, False)
    )
    assert cut < 0.7 * whole


def test_without_peak_detection_a_fixed_window_is_taken(quantify):
    found = quantify(run_of(profile(300) * envelope(1.0)), peak_detection=False, boundaries=False)
    assert found.clusters.spectra.rows["time"][[0, -1]].mean() == 303


def test_without_a_time_every_elution_peak_is_reported(quantify):
    run = run_of(profile(100) * envelope(2.0) + profile(400) * envelope(0.5))
    found = quantify(run, f"sequence,charge\n{PEPTIDE},2")
    np.testing.assert_allclose([found["rt"], found["ratio"]], [[100, 400], [2, 0.5]], rtol=0.01)
    assert set(found["status"]) == {"imprecise"} and found.table("peptides")["ions"] == [0]
    assert "fit several elution peaks" in " ".join(found.clusters.provenance["notes"])


def test_without_a_time_a_lone_elution_peak_is_the_ions(quantify):
    found = quantify(run_of(profile(400) * envelope(0.5)), f"sequence,charge\n{PEPTIDE},2\nAAAAK,2")
    assert list(found["status"]) == ["ok", "not_found"] and found["rt"][0] == 400


def test_each_identified_peak_has_a_row_and_the_peptide_is_their_sum(quantify):
    run = run_of(profile(100) * envelope(2.0) + profile(400) * envelope(0.5))
    found = quantify(run, "sequence,charge,rt\n" + "".join(f"{PEPTIDE},2,{rt}\n" for rt in (98, 104, 401)))
    assert list(found["ratio"]) == pytest.approx([2, 0.5], rel=0.01) and set(found["status"]) == {"ok"}
    assert found.table("peptides")["ratio"] == pytest.approx([2.5 / 2], rel=0.02)


@pytest.mark.parametrize(("proteins", "counted"), [("PPP", [1]), ("PPQ", [])])
def test_one_peak_is_one_witness_whatever_it_is_called(quantify, proteins, counted):
    rows = zip((PEPTIDE, "VLNELTEFAK", "NVLELTEFAK"), proteins, strict=True)
    table = "sequence,charge,rt,protein\n" + "".join(f"{text},2,300,{name}\n" for text, name in rows)
    found = quantify(run_of(profile(300) * envelope(2.0)), table)
    assert len(found) == 3 and list(found.table("proteins")["peptides"]) == counted


def test_an_ion_is_read_at_the_voltage_of_its_identification(quantify):
    heights = profile(300) * np.where((TIME % 2 == 0)[:, None], envelope(0.5), 3 * envelope(4.0))
    run = replace(
        run_of(heights), voltage=-45 - 20 * (TIME % 2), scan_times={7: 300.0}, scan_voltages={7: -45.0}
    )
    for column, value in (("scan", 7), ("Compensation Voltage", -45)):
        found = quantify(run, f"sequence,charge,rt,{column}\n{PEPTIDE},2,300,{value}")
        assert found["ratio"] == pytest.approx([0.5], rel=0.01)


def test_heavy_light_and_repeated_identifications_are_one_ion(quantify):
    table = f"sequence,charge,rt\n{PEPTIDE},2,298\n{PEPTIDE}-[+4.0085],2,301\n{PEPTIDE},2,500\nAAAAK,2,300"
    found = quantify(run_of(profile(300) * envelope(1.0)), table)
    assert (list(found["status"]), list(found["identified"])) == (["ok", "not_found"], ["both", "light"])


@pytest.mark.parametrize("sequence", ["LVNELTEFUK", "LVNELTEFAK[Cation:K]", "LVNELTEFAK[+77.9105]"])
def test_an_element_whose_isotopes_are_not_modelled_is_never_ok(sequence):
    clusters = o18jax.Clusters.from_dense(eluting(1.0)[None], sequence=sequence)
    found = o18jax.fit(clusters, "bilinear", fitness_check=False)
    assert (found["status"][0], found.likelihood.flat[0]) == ("poor_fit", 1)


def test_a_scan_number_is_believed_before_a_time(quantify):
    run = replace(run_of(profile(100) * envelope(2.0) + profile(400) * envelope(0.5)), scan_times={7: 399.0})
    assert quantify(run, f"sequence,charge,rt,scan\n{PEPTIDE},2,100,7")["rt"][0] == 400


def test_negative_mode_and_alternating_voltages(quantify):
    heights = profile(300) * envelope(2.0) * (TIME % 2 == 0)[:, None]
    run = replace(
        run_of(heights, MZ - 2 * 1.007276), polarity=-np.ones(600, int), voltage=-40 - 20 * (TIME % 2)
    )
    found = quantify(run)
    assert (found["charge"][0], found["ratio"][0]) == (-2, pytest.approx(2, rel=0.01))


def test_times_outside_the_run_are_refused(quantify):
    with pytest.raises(o18jax.InputError, match="lie outside"):
        quantify(run_of(profile(300) * envelope(1.0)), f"sequence,charge,rt\n{PEPTIDE},2,900000")


def test_minutes_are_never_silently_read_as_seconds(small_run, small_clusters, tmp_path):
    ids = read_tsv(small_run / "ids.tsv")
    ids.assign(rt=ids.rt / 60).to_csv(tmp_path / "ids.csv", index=False)
    found = o18jax.extract(small_run / "run.mzML", tmp_path / "ids.csv")
    assert "only as minutes" in " ".join(found.provenance["notes"])
    np.testing.assert_array_equal(found.heights, small_clusters.heights)


def test_a_list_of_many_runs_is_matched_by_name(small_run, tmp_path):
    ids = read_tsv(small_run / "ids.tsv")
    ids.assign(run=np.where(ids.index < 30, r"D:\raw\run.raw", "other")).to_csv(
        tmp_path / "ids.csv", index=False
    )
    assert len(o18jax.extract(small_run / "run.mzML", tmp_path / "ids.csv")) == 30
    ids.assign(run=np.where(ids.index < 30, "one", "other")).to_csv(tmp_path / "ids.csv", index=False)
    with pytest.raises(o18jax.InputError, match="none of its runs"):
        o18jax.extract(small_run / "run.mzML", tmp_path / "ids.csv")


@pytest.mark.parametrize(("offset", "error"), [(-25, 0.5), (8, 3)])
def test_the_mass_offset_and_the_tolerance_are_learnt(offset, error):
    sample = samples.simulated(
        Mixture(ions=600, minutes=3), Instrument(mass_offset=offset, mass_error=error), 0
    )
    learnt = sample.clusters().provenance["runs"]["run"]
    assert learnt["mass_offset"] == pytest.approx(offset, abs=0.7)
    assert 4 * error < learnt["tolerance"] < 15 * error
