"""Whole jobs with each label, on simulated runs."""

import re

import numpy as np
import pytest

import o18jax
from benchmarks import samples
from o18jax.chemistry.label_table import LABELS
from o18jax.chemistry.oxygen_label import OxygenLabel
from o18jax.formats.truth import read_truth
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import OXIDATION_RATIOS, Mixture
from o18jax.summary.metrics import against_truth
from o18jax.workflow.simulating import write_cohort, write_run
from tests.support import cli, read_tsv

OXIDATION = ("--label", "methionine", "--purity", 0.92)
SMALL = ("--ions", 1200, "--minutes", 4)
STRONG_IONS = Mixture(ions=1200, minutes=4, purity=0.92, ratios=OXIDATION_RATIOS, label="methionine")


@pytest.fixture(scope="module")
def oxidised(tmp_path_factory):
    folder = tmp_path_factory.mktemp("oxidised")
    write_run(folder, STRONG_IONS, 0, Instrument())
    cli("quantify", folder / "run.mzML", "--ids", folder / "ids.tsv", *OXIDATION, "-o", folder / "results")
    return folder


def test_a_methionine_run_gives_shares_and_no_protein_ratios(oxidised):
    found = o18jax.read_estimates(oxidised / "results")
    figures = against_truth(found.ions, read_truth(oxidised / "truth.tsv"))
    assert figures["quantified"] > 0.75 and figures["median_error"] < 0.01 and figures["false_ok"] == 0
    assert figures["coverage"] >= 0.9
    assert read_tsv(oxidised / "results/proteins.tsv").empty
    assert read_tsv(oxidised / "results/peptides.tsv").query("status == 'ok'").oxidised_high.notna().all()
    assert "oxidised share" in (oxidised / "results/report.html").read_text("utf-8")


def test_the_label_is_stored_with_the_clusters(oxidised, tmp_path):
    path = tmp_path / "clusters.h5"
    cli("extract", oxidised / "run.mzML", "--ids", oxidised / "ids.tsv", *OXIDATION[:2], "-o", path)
    assert "o18jax purity" in cli("fit", path, "-o", tmp_path, code=2).stderr
    wrong = cli("fit", path, "--label", "glycosite", "--purity", 0.9, "-o", tmp_path, code=2)
    assert "made for the label methionine" in wrong.stderr
    cli("fit", path, "--purity", 0.92, "-o", tmp_path)
    assert (tmp_path / "ions.tsv").read_text("utf-8") == (oxidised / "results/ions.tsv").read_text("utf-8")


def test_heavy_matches_are_the_same_ions_and_betray_a_wrong_label(oxidised, tmp_path):
    run, heavy = oxidised / "run.mzML", tmp_path / "ids.tsv"
    heavy.write_text((oxidised / "ids.tsv").read_text("utf-8").replace("M[Oxidation]", "M[+17.9992]"))
    found = o18jax.extract(run, heavy, label="methionine")
    np.testing.assert_array_equal(
        found.heights, o18jax.read_clusters(oxidised / "results/results.h5").heights
    )
    assert "Warning" not in " ".join(found.provenance["notes"])
    assert "use --label methionine" in cli("extract", run, "--ids", heavy, "-o", tmp_path / "c.h5").stdout


@pytest.mark.parametrize(("label", "within"), [("methionine", 0.004), ("c-terminus", 0.015)])
def test_the_purity_is_measured_on_a_control(tmp_path, label, within):
    cli("simulate", "--label", label, "--purity", 0.9, "--ratio", 10_000, *SMALL, "-o", tmp_path)
    said = cli("purity", tmp_path / "run.mzML", "--ids", tmp_path / "ids.tsv", "--label", label).stdout
    assert float(re.search(r"Purity: (\S+)", said)[1]) == pytest.approx(0.9, abs=within)


def test_an_unlabelled_run_is_no_control(tmp_path):
    cli("simulate", *OXIDATION, "--ratio", 0.01, *SMALL, "-o", tmp_path)
    refused = cli("purity", tmp_path / "run.mzML", "--ids", tmp_path / "ids.tsv", *OXIDATION[:2], code=2)
    assert "no fully labelled control" in refused.stderr


@pytest.mark.parametrize("label", ["glycosite", "c-terminus+glycosite", "three-sites"])
def test_planted_ratios_are_recovered_even_with_a_label_of_our_own(label, monkeypatch):
    monkeypatch.setitem(LABELS, "three-sites", OxygenLabel("three-sites", exchanging=3))
    sample = samples.simulated(Mixture(ions=1200, identified=0.5, minutes=6, label=label), Instrument(), 1)
    figures = sample.score(o18jax.fit(sample.clusters(label=label), purity=0.95).ions)
    assert figures["quantified"] >= 0.8 and figures["median_error"] <= 0.04 and figures["gross"] <= 0.02
    assert 0.9 <= figures["coverage"] <= 0.99 and figures["false_ok"] == 0


def test_discovery_finds_glycosite_pairs():
    sample = samples.simulated(Mixture(ions=600, minutes=3, label="glycosite"), Instrument(), 2)
    flags = {"label": "glycosite", "purity": 0.95}
    figures = sample.score(o18jax.fit(sample._replace(ids=None).clusters(**flags), **flags).ions)
    assert figures["quantified"] >= 0.5 and figures["median_error"] <= 0.1


def test_spots_and_their_peak_table_take_the_label(tmp_path):
    flags = ("--label", "glycosite", "--purity", 0.9)
    cli("simulate", "--replicates", "--ratio", 2, *flags, "-o", tmp_path)
    spots = (tmp_path / "spots.mzML", "--replicates", "--ids", tmp_path / "ids.tsv")
    for job in (("quantify", *spots), ("fit", tmp_path / "peaks.csv")):
        cli(*job, *flags, "--model", "bilinear", "-o", tmp_path / "results")
        assert read_tsv(tmp_path / "results/ions.tsv").ratio.median() == pytest.approx(2, rel=0.05)


def test_a_cohort_compares_each_peptides_oxidation(tmp_path):
    write_cohort(tmp_path, STRONG_IONS, 0, 6, 0.3, Instrument())
    cli("cohort", tmp_path / "sheet.tsv", "--compare", "treated/control", *OXIDATION, "-o", tmp_path / "out")
    truth = read_tsv(tmp_path / "truth.tsv").rename(columns={"log2_ratio": "planted"})
    found = read_tsv(tmp_path / "out/comparisons.tsv").merge(truth, on="protein")
    called, changed = found.q < 0.05, found.planted == 1
    assert found.sequence.is_unique and (called & ~changed).sum() <= 0.1 * called.sum()
    clear = found[changed & (found.oxidised_second > 0.04)]
    assert (clear.q < 0.05).mean() > 0.7 and clear.log2_ratio.median() == pytest.approx(1, abs=0.15)
