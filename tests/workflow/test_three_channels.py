"""A cohort of three channels, from simulated spectra."""

import json
import re
import shutil

import numpy as np
import pytest

import o18jax
from o18jax.chemistry.label_table import label_named
from o18jax.formats.mztab.modifications import label_modifications
from o18jax.formats.sample_sheet import read_sample_sheet
from tests.support import cli, read_tsv

# Its channels lie so far apart that all ions have their peaks in the same places, and share their kernels.
LABEL = "amine:C20H20,C10[13C10]H20,[13C20]H20"
FLAGS = (
    "--label",
    LABEL,
    "--model",
    "bilinear",
    "--no-neighbours",
    "--no-peak-detection",
    "--match-between-runs",
)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three mixtures, each of a light pool and two of three conditions."""
    folder = tmp_path_factory.mktemp("triplex")
    design = ("--cohort", 3, "--design", "three-conditions", "--changed", 0.2, "--missed", 0.2)
    cli("simulate", *design, "--label", LABEL, "--ions", 500, "--minutes", 2, "-o", folder)
    outputs = ("--write", "tsv,mztab,sdrf,report", "-o", folder / "out")
    cli("cohort", folder / "sheet.tsv", *FLAGS, "--compare", "treated/control", *outputs)
    return folder


def test_the_tables_use_all_three_channels(study):
    tests, truth = read_tsv(study / "out/comparisons.tsv"), read_tsv(study / "truth.tsv")
    tested = tests.dropna(subset="p").merge(truth, on="protein", suffixes=("", "_true"))
    assert len(tested) > 5 and (tested.log2_ratio - tested.log2_ratio_true).abs().median() < 0.2
    assert tests.replicates_first.max() == tests.replicates_second.max() == 2
    matrix = read_tsv(study / "out/matrix.tsv").set_index("protein")
    first = read_tsv(study / "out/proteins.tsv").query("sample == 'mix001'").set_index("protein")
    np.testing.assert_allclose(
        matrix.loc[first.index, ["mix001_medium", "mix001_heavy"]], first[["medium_log2_ratio", "log2_ratio"]]
    )
    assert abs(first.medium_log2_ratio.median()) < 0.15
    runs = read_tsv(study / "out/runs.tsv")
    assert list(runs.medium) == ["control", "other", "treated"] and runs.transferred.sum() > 0
    assert runs.enrichment.between(0.97, 1).all() and (runs.medium_ok > 10).all()


def test_the_design_is_published_with_its_reagents(study):
    mztab = (study / "out/results.mzTab").read_text()
    assert "assay[9]-quantification_mod[1]\t[CHEMMOD, CHEMMOD:+280.2236, +280.2236, ]" in mztab
    assert "opt_assay[8]_ratio" in mztab and "18O" not in mztab
    given, written = (
        read_sample_sheet(path, label_named(LABEL), study)
        for path in (study / "sheet.tsv", study / "out/design.sdrf.tsv")
    )
    assert {own.name: own.channels.conditions for own in written} == {
        own.name: own.channels.conditions for own in given
    }


@pytest.mark.parametrize(
    ("label", "channel", "names"),
    [
        ("silac:K0R0,K4R6,K8R10", "light", []),
        ("silac:K0R0,K4R6,K8R10", "medium", ["UNIMOD:481 K", "UNIMOD:188 R"]),
        ("mtraq:0,4,8", "medium", ["UNIMOD:889 N-term", "UNIMOD:889 K"]),
        ("dimethyl:28,36", "heavy", ["UNIMOD:330 N-term", "UNIMOD:330 K", "UNIMOD:329 N-term"]),
    ],
)
def test_mztab_names_the_tags_by_unimod(label, channel, names):
    found = label_modifications(label_named(label), channel)
    assert [f"{own.parameter.split(', ')[1]} {own.site}" for own in found] == names


def test_a_chemical_tag_has_no_purity_to_measure(study):
    refusal = cli(
        "purity", study / "mix001.mzML", "--ids", study / "mix001.ids.tsv", "--label", LABEL, code=2
    )
    assert "has no purity to measure" in refusal.stderr and "18O" not in refusal.stderr


def test_the_report_speaks_of_the_tag(study, open_report):
    page = open_report(study / "out")
    page.click("#comparison-1 td button")
    page.wait_for_selector(".ions polyline.medium")
    assert not re.search("18O|exchang|ncorporation", page.inner_text("body"))
    assert "enriched" in json.loads((study / "out/summary.json").read_text())["label"]["learnt"][0]


def test_the_ions_plot_skips_the_gaps_between_distant_channels(study):
    found = o18jax.read_estimates(study / "out")
    row = int(np.argmax(found.clusters["one_step_sites"] * (found["status"] == "ok")))
    sites = found.clusters["one_step_sites"][row]
    chromatograms, cluster = o18jax.plot_ion(found, row).axes
    assert {f"+{10 * sites} Da", f"+{20 * sites} Da"} <= {line.get_label() for line in chromatograms.lines}
    assert max(int(tick.get_text()) for tick in cluster.get_xticklabels()) >= 20 * sites


def test_a_pool_in_another_channel_is_tested_from_the_stored_runs(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy", ignore=shutil.ignore_patterns("*.mzML"))
    sheet = (copy / "sheet.tsv").read_text()
    (copy / "sheet.tsv").write_text(sheet.replace("light\tmedium", "medium\tlight"))
    cli("cohort", copy / "sheet.tsv", *FLAGS, "--compare", "any", "--write", "tsv", "-o", copy / "out")
    before, after = (read_tsv(folder / "out/matrix.tsv") for folder in (study, copy))
    np.testing.assert_allclose(after.mix001_light, -before.mix001_medium)
    np.testing.assert_allclose(after.mix001_heavy, before.mix001_heavy - before.mix001_medium, atol=1e-5)
    assert not (copy / "out/results.mzTab").exists()
