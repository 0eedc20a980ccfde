"""Tags and deamidation, from a simulated run or planted heights to their answers.

Each shape of envelope costs a compilation for each model, so the tests share as few as they can.
"""

import numpy as np
import pytest
from pyopenms import AASequence, CoarseIsotopePatternGenerator, EmpiricalFormula
from scipy import stats

import o18jax
from o18jax.chemistry.label_table import LABELS, label_named
from o18jax.chemistry.tag_label import TagLabel
from o18jax.chemistry.tag_spelling import TagSite
from o18jax.chemistry.unimod import formula_group
from o18jax.formats.truth import read_truth
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.summary.metrics import against_truth
from o18jax.workflow.simulating import write_run
from tests.support import cli, over_elution, read_tsv

SILAC, DIMETHYL = "silac:K0R0,K8R10", "dimethyl:28,32,36"
SMALL = {"ions": 300, "identified": 0.6, "minutes": 2, "ratios": (0.3, 1, 3)}
LINEAR = Instrument(weak_loss=0, interval=2.4)  # only `robust` corrects weak peaks that read low
SILAC_FLAGS = ("--label", SILAC, "--purity", 0.9, "--no-neighbours")


def planted(sequence, channels, peaks, spectra=10):
    """Heights at every dalton. A channel is its amount, what its tags add, its heavy atoms and its shift."""
    heights = np.zeros(peaks + 40)
    for amount, added, atoms, shift in channels:
        formula = EmpiricalFormula(AASequence.fromString(sequence).getFormula().toString() + added)
        isotopes = formula.getIsotopeDistribution(CoarseIsotopePatternGenerator(12)).getContainer()
        own = np.convolve(
            stats.binom.pmf(range(atoms + 1), atoms, 0.99), [x.getIntensity() for x in isotopes]
        )
        heights[shift - atoms :][: len(own)] += amount * own
    return np.array([over_elution(heights[:peaks], spectra, 0.005, seed) for seed in range(20)])


def simulated(folder, label, **mixture):
    write_run(folder, Mixture(label=label, **SMALL | mixture), 0, LINEAR)
    return folder / "run.mzML", folder / "ids.tsv"


def of_one_size(clusters):
    """The clusters of 7 to 12 spectra, which share a compilation."""
    return clusters.take(np.flatnonzero(np.isin(np.diff(clusters.spectra.offsets), range(7, 13))))


def scored(ions, folder, label):
    return against_truth(ions, read_truth(folder / "truth.tsv", label_named(label)))


@pytest.fixture(scope="module")
def silac(tmp_path_factory):
    folder = tmp_path_factory.mktemp("silac")
    run, ids = simulated(folder, SILAC, culture_purity=0.9, conversion=0.2)
    cli("quantify", run, "--ids", ids, *SILAC_FLAGS, "--write", "tsv", "-o", folder / "results")
    return folder


@pytest.mark.parametrize("model", ["robust", "nnls", "bilinear"])
def test_silac_is_corrected_for_conversion_and_purity(silac, model):
    found = o18jax.fit(of_one_size(o18jax.read_clusters(silac / "results/results.h5")), model, purity=0.9)
    figures = scored(found.ions, silac, SILAC)
    assert figures["quantified"] > 0.7 and figures["median_error"] < 0.05 and abs(figures["bias"]) < 0.025
    assert found.calibration["run"].conversion == pytest.approx(0.2, abs=0.03)
    assert {"light", "heavy", "both"} == set(found["identified"])


def test_a_bootstrap_gives_silac_its_intervals(silac):
    clusters = of_one_size(o18jax.read_clusters(silac / "results/results.h5"))
    found = o18jax.fit(clusters, "bilinear", purity=0.9, bootstrap=40)
    figures = scored(found.ions, silac, SILAC)
    assert figures["quantified"] > 0.7 and figures["coverage"] > 0.85


def test_extract_then_fit_is_quantify(silac, tmp_path):
    cli("extract", silac / "run.mzML", "--ids", silac / "ids.tsv", *SILAC_FLAGS, "-o", tmp_path / "c.h5")
    cli("fit", tmp_path / "c.h5", "--purity", 0.9, "--write", "tsv", "-o", tmp_path / "results")
    assert (tmp_path / "results/ions.tsv").read_bytes() == (silac / "results/ions.tsv").read_bytes()


@pytest.mark.parametrize("model", ["yao", "markov", "mixed", "bayes"])
def test_the_models_of_18o_refuse_a_tag(silac, tmp_path, model):
    said = cli("fit", silac / "results/results.h5", "--model", model, "-o", tmp_path, code=2).stderr
    assert f"{model} cannot fit the label {SILAC}" in said and "robust" in said


def test_a_list_that_is_refused_under_the_wrong_label_names_its_own(silac, tmp_path):
    with pytest.raises(o18jax.InputError, match=f"does not fit.*use --label {SILAC}$"):
        o18jax.extract(silac / "run.mzML", silac / "ids.tsv", label="dimethyl:28,34")


def test_a_tag_of_ones_own_needs_only_its_entry(tmp_path, monkeypatch):
    forms = formula_group("C10H17N3O3"), formula_group("C[13C9]H17N3O3")  # cleavable ICAT
    monkeypatch.setitem(LABELS, "icat", TagLabel("icat", kinds=(TagSite("C", forms),)))
    clusters = o18jax.extract(*simulated(tmp_path, "icat"), label="icat", neighbours=False)
    found = o18jax.fit(of_one_size(clusters), "nnls")
    figures = scored(found.ions, tmp_path, "icat")
    assert figures["quantified"] > 0.7 and figures["median_error"] < 0.05 and figures["false_ok"] == 0
    assert not any("[+2" in sequence for sequence in found["sequence"])


def test_dense_heights_of_a_tag_stand_at_every_dalton():
    heights = planted("LKELTEFAR", [(1, "", 0, 0), (2.5, "C-12N-6", 18, 18)], 28)
    clusters = o18jax.Clusters.from_dense(heights, sequence="LK[+8.0142]ELTEFAR[+10.0083]", label=SILAC)
    found = o18jax.fit(clusters, "nnls")
    assert set(found["sequence"]) == {"LKELTEFAR"} and set(found["status"]) == {"ok"}
    np.testing.assert_allclose(found["ratio"], 2.5, rtol=0.03)


@pytest.mark.parametrize("model", ["nnls", "bilinear"])
def test_three_overlapping_channels_give_both_ratios(tmp_path, model):
    channels = [(1, "C2H4", 0, 0), (0.4, "C2", 4, 4), (3, "H-2", 8, 8)]
    clusters = o18jax.Clusters.from_dense(
        planted("LVNELTEFAR", channels, 14, spectra=6), sequence="LVNELTEFAR", label=DIMETHYL
    )
    found = o18jax.fit(clusters, model)
    np.testing.assert_allclose(
        np.median([found["medium_ratio"], found["ratio"]], axis=1), [0.4, 3], rtol=0.02
    )
    assert set(found["status"]) == set(found["medium_status"]) == {"ok"}
    if model == "nnls":
        found.write(tmp_path, write="tsv")
        (tmp_path / "truth.tsv").write_text("sequence\tratio\tmedium_ratio\nLVNELTEFAR\t3\t0.8\n")
        cli("evaluate", tmp_path, "--truth", tmp_path / "truth.tsv")
        bias = read_tsv(tmp_path / "evaluation.tsv").query("measure == 'bias'").set_index("scope").value
        assert [bias["truth"], bias["truth, medium"]] == pytest.approx([0, -1], abs=0.03)


def test_the_artefacts_share_of_a_deamidation_is_found(tmp_path):
    files = simulated(tmp_path, "deamidation", purity=0.97, slow=0.3)
    found = o18jax.fit(
        of_one_size(o18jax.extract(*files, label="deamidation", neighbours=False)), "nnls", purity=0.97
    )
    figures = scored(found.ions, tmp_path, "deamidation")
    assert figures["quantified"] > 0.5 and figures["median_error"] < 0.03 and figures["false_ok"] == 0
    assert "Warning" not in " ".join(found.clusters.provenance["notes"])


def test_the_lead_is_learnt_although_the_commonest_peptides_have_no_deuterium(tmp_path):
    label = "silac:K0R0,K4R6"
    write_run(tmp_path, Mixture(**SMALL, label=label), 0, Instrument())
    ids = read_tsv(tmp_path / "ids.tsv")
    with_lysine = ids.sequence.str.contains("K")
    ids[~with_lysine | (with_lysine.cumsum() < 40)].to_csv(tmp_path / "some.tsv", sep="\t", index=False)
    clusters = o18jax.extract(tmp_path / "run.mzML", tmp_path / "some.tsv", label=label, neighbours=False)
    assert clusters.provenance["runs"]["run"]["deuterium_lead"] == pytest.approx(0.35, abs=0.15)
