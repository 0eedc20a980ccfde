"""The product, with no flags, on real runs and on runs from another simulator."""

from functools import partial

import numpy as np
import pyopenms
import pytest

import o18jax
from benchmarks import dense, samples
from benchmarks.discovery import accuracy
from benchmarks.proteins import protein_accuracy
from o18jax.formats.spectra.dotnet import dotnet_root
from o18jax.formats.spectra.survey import read_survey
from o18jax.formats.truth import read_truth
from o18jax.summary.metrics import match_ions, trusted
from tests.support import read_tsv


@pytest.mark.parametrize(
    ("name", "quantified", "error", "gross", "coverage"),
    [
        ("simulated/orbitrap", 0.94, 0.028, 0.01, (0.92, 0.98)),
        ("simulated/slow-label", 0.87, 0.036, 0.01, (0.92, 0.98)),
        ("bsa-relabelled", 0.85, 0.12, 0.05, (0.75, 0.99)),  # 15 of 19 ions are covered
    ],
)
def test_robust(reference, name, quantified, error, gross, coverage):
    sample = samples.reference(name)
    found = sample.score(o18jax.fit(sample.clusters()).ions)
    assert found["quantified"] >= quantified and found["median_error"] <= error and found["gross"] <= gross
    assert coverage[0] <= found["coverage"] <= coverage[1] and found["false_ok"] <= 1


def test_a_dense_run_with_and_without_the_bootstrap(reference):
    sample = samples.reference("simulated/dense")
    clusters = sample.clusters()
    plain, drawn = (
        dense.figures(dense.beside_truth(o18jax.fit(clusters, bootstrap=n).ions, sample.truth))
        for n in (0, 200)
    )
    assert plain["right"] >= 0.52 and plain["gross"] <= 0.03 and plain["wrong bounds"] <= 0.005
    assert (
        0.91 <= min(plain["coverage"], drawn["coverage"]) <= max(plain["coverage"], drawn["coverage"]) <= 0.98
    )
    assert drawn["gross"] <= plain["gross"] + 0.003


def test_relabelled_slices(reference):
    found = dense.relabelled()
    assert found["right"] >= 0.82 and found["gross"] <= 0.015 and 0.92 <= found["coverage"] <= 0.98
    assert found["discovered, apart"] <= 0.045


def test_unlabelled_slices(reference):
    known, found = dense.unlabelled(identified=True), dense.unlabelled(identified=False)
    assert known["false findings"] <= 2 and found["false findings"] <= 0.006 * found["ions"]
    assert found["ions"] >= 2991


def test_the_elution_peak_and_the_tolerance_of_real_runs(reference):
    found = dense.fit_slice(reference / "slices/shew_qe", "run", identified=True).to_pandas()
    assert found.set_index("sequence").rt["LAGMIASGQTIPTQQLVAMALAYPTK"] == pytest.approx(4823, abs=2)
    on_a_grid = o18jax.extract(reference / "slices/a549_mini/run.mzML.gz")
    assert on_a_grid.provenance["runs"]["run"]["discovery_tolerance"] >= 10


@pytest.mark.parametrize(("name", "ok"), [("orbitrap", 0.94), ("dense", 0.85)])
def test_protein_intervals_cover(reference, name, ok):
    found = protein_accuracy(samples.reference(f"simulated/{name}"))
    assert found["ok"] >= ok and 0.92 <= found["coverage"] <= 0.98 and found["wrong bounds"] <= 2


def test_glycosites(reference):
    sample = samples.reference("simulated/glycosite")
    found = sample.score(o18jax.fit(sample.clusters(label="glycosite"), purity=0.97).ions)
    assert found["quantified"] >= 0.8 and found["gross"] <= 0.025 and 0.9 <= found["coverage"] <= 0.99


def test_methionines(reference):
    sample = samples.reference("simulated/methionine")
    ions = o18jax.fit(sample.clusters(label="methionine"), purity=0.92).ions
    found = sample.score(ions)
    assert found["quantified"] >= 0.7 and found["median_error"] <= 0.01 and found["gross"] <= 0.05
    assert 0.9 <= found["coverage"] <= 0.99
    assert "no_site" not in sample.truth["kind"][match_ions(trusted(ions), sample.truth)]


def test_bilinear_and_what_each_of_cuis_steps_buys(reference):
    sample = samples.reference("simulated/orbitrap")
    neither, boundaries, both = (
        sample.score(
            o18jax.fit(
                sample.clusters(boundaries=first, neighbours=False), "bilinear", fitness_check=second
            ).ions
        )
        for first, second in ((False, False), (True, False), (True, True))
    )
    assert both["quantified"] >= 0.75 and both["median_error"] <= 0.04
    assert neither["gross"] > boundaries["gross"] > both["gross"]


@pytest.mark.parametrize("name", ["BSA1", "BSA2"])
def test_unlabelled_runs_read_as_unlabelled(reference, name):
    clusters = o18jax.extract(reference / f"bsa/{name}.mzML.gz", reference / f"bsa/{name}_OMSSA.idXML")
    for model, most in (("bilinear", 1), ("robust", 0)):
        found = o18jax.fit(clusters, model)
        assert (found["heavy_fraction"] < 0.03).sum() >= 16
        assert (trusted(found.ions)["ratio"] > 0.1).sum() <= most
        assert (found["status"] == "not_found").sum() >= 3
    weak, strong = found.calibration[name].gain(np.array([10.0, 300.0]))
    assert 0.45 < weak < 0.8 and strong > 0.93


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_real_labelled_clusters(reference, model):
    found = (
        o18jax.fit(o18jax.read_clusters(reference / "real-18o/peaks.csv"), model)
        .to_pandas()
        .set_index("cluster")
    )
    np.testing.assert_allclose(
        found.ratio[["TYFPHFDLSHGSAQVK_2", "TYFPHFDLSHGSAQVK_3"]], [3.65, 2.94], rtol=0.1
    )
    assert 0.18 <= found.ratio["EMSDIIQR_2"] <= 0.35
    assert found.status["AFATDITDAEEDK_2"] != "ok"


@pytest.mark.parametrize(
    ("run", "lists"),
    [
        ("bsa/BSA1.mzML.gz", ["bsa/BSA1_OMSSA.idXML", "bsa/BSA1_comet.mzid", "bsa/BSA1_omssa.mztab"]),
        ("yeast/SmallCalibratible_Yeast.mzML", ["yeast/msms.txt", "yeast/psm.tsv"]),
    ],
)
def test_every_search_engine_gives_the_same_ratios(reference, run, lists):
    first, *others = (
        o18jax.fit(o18jax.extract(reference / run, reference / ids)).to_pandas() for ids in lists
    )
    for other in others:
        both = first.merge(other, on=["sequence", "charge"]).dropna(
            subset=["heavy_fraction_x", "heavy_fraction_y"]
        )
        both = both[(both.rt_x - both.rt_y).abs() < 10]  # each identified elution peak has a row of its own
        assert len(both) >= 8
        # Each list teaches its own tolerance and calibration, so the two agree within their intervals.
        wider = np.fmax(both.ratio_high_x, both.ratio_high_y)
        apart = (both.heavy_fraction_x - both.heavy_fraction_y).abs()
        assert apart.median() < 0.005 and not (apart > np.maximum(0.02, wider / 5)).any()


@pytest.mark.skipif(
    not (hasattr(pyopenms, "ThermoRawFile") and dotnet_root()), reason="it needs pyopenms 3.6 and .NET 8"
)
def test_a_thermo_file_gives_the_ions_of_its_mzml(reference):
    raw, converted = (
        o18jax.extract(reference / f"yeast/SmallCalibratible_Yeast.{kind}", reference / "yeast/psm.tsv")
        for kind in ("raw", "mzML")
    )
    assert list(raw["sequence"]) == list(converted["sequence"]) and (raw.heights > 0).sum() > 500
    np.testing.assert_allclose(raw.heights, converted.heights, rtol=1e-5)


@pytest.mark.parametrize(("name", "least"), [("orbitrap", 0.85), ("slow-label", 0.75)])
def test_discovery(reference, name, least):
    folder = reference / "simulated" / name
    ions, table = o18jax.fit(o18jax.extract(folder / "run.mzML")).ions, read_tsv(folder / "truth.tsv")
    strong = (table.signal_to_limit >= 10) & (table.kind != "absent")
    found = accuracy(ions, ions["status"] == "ok", read_truth(folder / "truth.tsv"), strong)
    assert found["strong ions found"] >= least and found["distinct true ions"] >= 0.95


def test_discovery_in_a_real_run(reference):
    run, ids = reference / "bsa/BSA1.mzML.gz", reference / "bsa/BSA1_OMSSA.idXML"
    found, known = o18jax.fit(o18jax.extract(run)), o18jax.fit(o18jax.extract(run, ids))
    assert (match_ions(known.ions, found.ions)[known["light"] > 1e6] >= 0).mean() >= 0.8
    assert (found["status"] == "ok").mean() < 0.01


def test_discovery_finds_the_pairs_of_the_relabelled_run(reference):
    pairs = trusted(o18jax.fit(o18jax.extract(reference / "bsa-relabelled/run.mzML.gz")).ions)
    truth = read_truth(reference / "bsa-relabelled/truth.tsv")
    partner = match_ions(truth, pairs)
    assert (partner >= 0).mean() >= 0.8
    assert np.median(np.abs(np.log2(pairs["ratio"][partner] / truth["ratio"]))[partner >= 0]) < 0.15


@pytest.mark.parametrize("model", ["robust", "markov"])
@pytest.mark.parametrize(
    ("pattern", "masses"),
    [("collagen*", [1104.57, 1426.73, 1434.68, 1458.69, 1560.80]), ("ultra*", [1295.65, 1231.67])],
)
def test_strong_maldi_peptides_read_as_unlabelled(reference, tmp_path, model, pattern, masses):
    """The strongest. Collagen's at 1560.80 is partly deamidated."""
    (tmp_path / "masses.csv").write_text("\n".join(map(str, ["mass", *masses])))
    for ids in (None, tmp_path / "masses.csv"):
        found = o18jax.fit(
            o18jax.extract(sorted((reference / "maldi").glob(pattern)), ids, replicates=True), model
        )
        nearest = np.abs(found["mass"][:, None] - masses).argmin(axis=0)
        np.testing.assert_allclose(found["mass"][nearest], masses, atol=0.1)
        assert (found["heavy_fraction"][nearest] < 0.1).all()


EXAMPLES = {  # how many matches or survey spectra, or why none
    "PXD035029_head.pepXML.gz": 161,  # of 182: the others fail the prophets
    "comet.idXML": "q above",  # its one target scores below the decoys
    "comet.pep.xml": "decoys",
    "crux_comet_cterm.txt": 1,
    "mascot_no_rt.pepXML": 3,
    "maxquant_silac_evidence.txt": 467,
    "percolator.idXML": "q above",
    "v0_14.results.sage.tsv": 19,
    "xtandem_cterm.pepXML": 3,
    "bruker_maldi_no_rt.mzML": "resolution",
    "chromatograms_only.mzML": "no MS1",
    "ftms_and_itms.mzML": 7,
    "ion_mobility_small.mzML": "ion-mobility",
    "microscans.mzXML": 4,
    "multiplex_pair.mzML": 20,
    "negative_profile.mzML": 3,
    "no_ms1_negative.mzML": "no MS1",
    "one_empty_spectrum.mzML": "no MS1",
    "polarity_switching.mzML": 32,
    "sciex_numpress.mzML": "no peak",
    "thermo_centroid.mzML.gz": 11,
    "thermo_faims.mzML": 9,
    "thermo_profile_32bit.mzML": 1,
    "uv_spectra_mixed.mzML.gz": "resolution",
    "waters_not_indexed.mzML": 132,
}


@pytest.mark.parametrize(("name", "expected"), EXAMPLES.items())
def test_every_example_file_is_read_or_refused_with_its_cause(reference, name, expected):
    [path] = reference.glob(f"formats/*/{name}")
    read = o18jax.read_identifications if path.parent.name == "ids" else partial(read_survey, spots=False)
    if isinstance(expected, int):
        assert len(read(path)) == expected
    else:
        with pytest.raises(o18jax.InputError, match=expected):
            read(path)


@pytest.mark.parametrize(("case", "right"), [("detector-saturation", 0.85), ("mass-error-jump", 0.93)])
def test_the_faults_of_an_instrument_are_allowed_for(reference, case, right):
    folder = reference / "cases" / case
    ions = o18jax.fit(o18jax.extract(folder / "run.mzML.gz", folder / "ids.tsv")).ions
    found = dense.figures(dense.beside_truth(ions, read_truth(folder / "truth.tsv")))
    assert found["right"] >= right and found["gross"] == 0
