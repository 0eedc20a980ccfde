"""One small cohort with all that a real one has: shared specimens, groups, contaminants, on/off proteins."""

import numpy as np
import pandas as pd
import pyopenms
import pytest
from pyteomics import mztab

import o18jax
from benchmarks.cohorts import PLANS, findings, planted
from o18jax.formats.spectra.write import write_mzml
from o18jax.simulation.instrument import Instrument, acquire
from o18jax.simulation.mixture import Mixture, draw_ions, with_protein_ratios
from o18jax.simulation.search import identify
from tests.support import cli, contents, read_tsv

PLAN = PLANS["three pairs, each mixed both ways"]._replace(on_off=6)
MIXTURE = Mixture(ions=600, identified=0.6, minutes=3)
RENAMED = {"P00030": "P00030;P10030", "P00031": "CON__P00031"}
FLAGGED, SUBSUMING = "P00032", "P00033"
FLAGS = ("--compare", "treated/control", "--mztab")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("publishing"), np.random.default_rng(0)
    ions = draw_ions(MIXTURE, random)
    change, ratios = planted(PLAN, 50, random)
    for sample, log2_ratio in ratios.items():
        truth = with_protein_ratios(ions, log2_ratio, random)
        write_mzml(folder / f"{sample}.mzML", acquire(truth, MIXTURE, Instrument(), random))
    ids = pd.DataFrame(identify(ions, random)).replace({"protein": RENAMED})
    ids["contaminant"] = np.where(ids.protein == FLAGGED, "+", "")
    ids.loc[ids.index[ids.protein == SUBSUMING][0], "protein"] += ";P10033"
    ids.to_csv(folder / "ids.csv", index=False)
    sheet = pd.DataFrame(PLAN.samples.values()).assign(run=[f"{name}.mzML" for name in ratios], ids="ids.csv")
    sheet.to_csv(folder / "sheet.csv", index=False)
    return folder, change, cli("cohort", folder / "sheet.csv", *FLAGS, "-o", folder / "out").stdout


def again(folder, target, rows=slice(None), *flags):
    """The runs are done, and are only merged."""
    target.mkdir()
    (target / "runs").symlink_to(folder / "out/runs")
    pd.read_csv(folder / "sheet.csv")[rows].to_csv(folder / "again.csv", index=False)
    return cli("cohort", folder / "again.csv", *FLAGS, *flags, "-o", target).stdout


def test_on_off_proteins_are_found_as_bounds(study):
    folder, change, said = study
    tests = o18jax.read_estimates(folder / "out").table("comparisons")
    found = findings(
        tests | {"protein": [name.removeprefix("CON__")[:6] for name in tests["protein"]]}, change
    )
    assert found["as a bound"] == PLAN.on_off and found["FDR"] < 0.15 and tests["samples"].max() == 3
    assert "6 samples hold 3 distinct pairs" in said and "estimated from the swaps" in said


def test_groups_are_tested_once_and_contaminants_only_on_request(study, tmp_path):
    tests = read_tsv(study[0] / "out/comparisons.tsv").set_index("protein")
    assert [name for name in tests.index if "P10" in name] == ["P00030;P10030"]
    assert list(tests.index[tests.reason == "contaminant"]) == ["CON__P00031", FLAGGED]
    assert set(read_tsv(study[0] / "out/proteins.tsv").query("contaminant").protein) == {
        "CON__P00031",
        FLAGGED,
    }
    assert FLAGGED not in (study[0] / "out/msstats.csv").read_text()
    again(study[0], tmp_path / "kept", slice(None), "--keep-contaminants")
    assert read_tsv(tmp_path / "kept/comparisons.tsv").set_index("protein").p[FLAGGED] > 0


def test_no_table_depends_on_the_order_of_the_sheet(study, tmp_path):
    again(study[0], tmp_path / "out", slice(None, None, -1))
    for pattern in ("*.?sv", "*.mzTab"):
        assert contents(tmp_path / "out", pattern) == contents(study[0] / "out", pattern) != {}


def test_independent_parsers_read_the_mztab(study):
    folder = study[0] / "out"
    target = [] if hasattr(pyopenms, "ThermoRawFile") else [pyopenms.MzTab()]  # before 3.6
    pyopenms.MzTabFile().load(str(folder / "results.mzTab"), *target)  # it refuses a file that lacks a column
    document = mztab.MzTab(str(folder / "results.mzTab"))
    assert (document.version, document.type) == ("1.0.0", "Quantification")
    assert document.metadata["study_variable[1]-description"] == "control" and len(document.ms_runs) == 6
    table = document.protein_table
    proteins = read_tsv(folder / "proteins.tsv").query("sample == 'mix1' and status == 'ok'")
    rows = table.loc[proteins.protein.str.partition(";")[0]]
    np.testing.assert_allclose(rows["opt_assay[2]_ratio"].astype(float), proteins.ratio, rtol=1e-6)
    abundances = rows["protein_abundance_assay[2]"] / rows["protein_abundance_assay[1]"]
    np.testing.assert_allclose(abundances.astype(float), proteins.ratio, rtol=1e-5)
    assert table.ambiguity_members["P00030"] == "P10030" and table.opt_global_contaminant[FLAGGED] == 1
    assert (table.opt_global_1_treated_vs_control_q.astype(float) < 0.05).sum() >= PLAN.on_off
    peptides = document.peptide_table
    assert len(peptides) == read_tsv(folder / "peptides.tsv").sequence.nunique()
    with_cysteine = peptides[peptides.sequence.str.count("C") == 1]
    assert list(with_cysteine.modifications) == [
        f"{text.index('C') + 1}-UNIMOD:4" for text in with_cysteine.sequence
    ]


def test_one_protein_is_not_normalised_and_that_is_said(tmp_path):
    cli("simulate", "--ratio", 4, "--ions", 200, "--minutes", 1, "-o", tmp_path)
    read_tsv(tmp_path / "ids.tsv").assign(protein="P").to_csv(tmp_path / "ids.csv", index=False)
    (tmp_path / "sheet.csv").write_text("run,ids,light,heavy\nrun.mzML,ids.csv,sensitive,refractory")
    said = cli(
        "cohort", tmp_path / "sheet.csv", "--compare", "refractory/sensitive", "-o", tmp_path / "out"
    ).stdout
    assert "too few proteins to normalise" in said and "taken to be independent" in said
    assert read_tsv(tmp_path / "out/proteins.tsv").ratio[0] == pytest.approx(4, rel=0.05)
    assert read_tsv(tmp_path / "out/comparisons.tsv").reason[0] == "no biological replicate"
    assert set(pd.read_csv(tmp_path / "out/msstats.csv").Condition) == {"sensitive", "refractory"}


def test_the_report_shows_each_sample_and_peptide_of_a_protein(study, open_report):
    page = open_report(study[0] / "out")
    page.fill("#proteins input", "P00000")
    page.click("#proteins tbody button")
    page.select_option("#evidence select", "mix1")
    assert page.locator(".samples .entry").count() == page.locator(".samples .arrow").count() == 6
    own = read_tsv(study[0] / "out/peptides.tsv").query("protein == 'P00000' and sample == 'mix1'")
    assert sorted(page.locator(".peptides .label").all_text_contents()[1:]) == sorted(own.sequence)
    assert "treated/control: " in page.inner_text("#evidence .test")
