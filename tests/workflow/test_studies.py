"""Whole studies, from simulated spectra."""

import shutil

import numpy as np
import pytest

import o18jax
from o18jax.formats.spectra.write import write_mzml
from o18jax.formats.tsv import append_table
from o18jax.simulation.instrument import Instrument, acquire
from o18jax.simulation.mixture import Mixture, draw_ions
from o18jax.simulation.search import identify
from o18jax.workflow.simulating import write_cohort
from tests.support import cli, read_tsv

MIXTURE = Mixture(ions=400, identified=0.9, minutes=2)
COMPARE = ("--compare", "treated/control")
MATCHED = ("--match-between-runs", "--write", "tsv")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Four mixtures with label swaps, in which the runs lack different identifications."""
    folder = tmp_path_factory.mktemp("study")
    cli(
        "simulate",
        "--cohort",
        4,
        "--ions",
        1500,
        "--minutes",
        3,
        "--missed",
        0.3,
        "--changed",
        0.3,
        "-o",
        folder,
    )
    cli("cohort", folder / "sheet.tsv", *COMPARE, *MATCHED, "-o", folder / "out")
    return folder


@pytest.fixture
def archived(study, tmp_path):
    return shutil.copytree(study, tmp_path / "copy", ignore=shutil.ignore_patterns("*.mzML"))


def test_the_matrix_turns_swaps_back(study):
    matrix = read_tsv(study / "out/matrix.tsv").set_index("protein")
    proteins = read_tsv(study / "out/proteins.tsv").pivot(
        index="protein", columns="sample", values="log2_ratio"
    )
    np.testing.assert_allclose(matrix, proteins * [1, -1, 1, -1])
    doubled = read_tsv(study / "truth.tsv").query("log2_ratio == 1").protein
    assert (matrix.reindex(doubled).median() > 0.7).all()
    assert read_tsv(study / "out/runs.tsv").warning.isna().all()


def test_statistics_and_fits_need_no_spectra(archived):
    before = read_tsv(archived / "out/ions.tsv")
    (archived / "exclude.tsv").write_text(f"protein\n{before.protein[0]}\n")
    flags = (
        "--fasta",
        archived / "proteins.fasta",
        "--exclude",
        archived / "exclude.tsv",
        "--compare",
        "control/treated",
    )
    cli("cohort", archived / "sheet.tsv", *MATCHED, *flags, "-o", archived / "out")
    ions, tests = (read_tsv(archived / f"out/{name}.tsv") for name in ("ions", "comparisons"))
    assert list(ions.status == "excluded") == list(before.protein == before.protein[0])
    assert before.protein[0] not in {*tests.protein, *read_tsv(archived / "out/matrix.tsv").protein}
    assert tests.gene.str.startswith("GENE").all() and tests.coverage.between(0.05, 1).all()

    said = cli(
        "cohort",
        archived / "sheet.tsv",
        *MATCHED,
        "--model",
        "bilinear",
        "--purity",
        0.9,
        "-o",
        archived / "out",
    ).stdout
    assert "4 runs were fitted from their stored clusters" in said and "does not apply" in said
    ions = read_tsv(archived / "out/ions.tsv")
    assert list(ions.identified) == list(before.identified) and "transferred" in set(ions.identified)
    assert "light_se" in ions and ions.incorporation.max() <= 0.9


def test_an_excluded_identification_is_not_transferred(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy")
    ions = read_tsv(copy / "out/ions.tsv")
    sequence = ions.query("identified == 'transferred'").sequence.iloc[0]
    ions[(ions.sequence == sequence) & (ions.identified != "transferred")][["sequence", "run"]].to_csv(
        copy / "no.csv", index=False
    )
    cli("cohort", copy / "sheet.tsv", *MATCHED, "--exclude", copy / "no.csv", "-o", copy / "out")
    assert set(read_tsv(copy / "out/ions.tsv").query("sequence == @sequence").status) == {"excluded"}


def test_a_swap_that_was_entered_backwards_is_named(archived):
    sheet = read_tsv(archived / "sheet.tsv")
    sheet.loc[1, ["light", "heavy"]] = "control", "treated"
    sheet.to_csv(archived / "sheet.tsv", sep="\t", index=False)
    assert (
        "mix002: its sample correlates negatively"
        in cli("cohort", archived / "sheet.tsv", *MATCHED, "-o", archived / "out").stdout
    )
    assert list(read_tsv(archived / "out/runs.tsv").warning.notna()) == [False, True, False, False]


def test_the_runs_to_repeat_are_named(tmp_path):
    random = np.random.default_rng(0)
    ions = draw_ions(MIXTURE, random)
    changes = {
        "a": {},
        "b": {},
        "c": {},
        "poor": {"incorporation": ions["incorporation"] * 0.53},
        "weak": {"abundance": ions["abundance"] / 20},
    }
    for name, change in (changes | {"blank": {}}).items():
        write_mzml(tmp_path / f"{name}.mzML", acquire(ions | change, MIXTURE, Instrument(), random))
    for name in changes:
        ids = identify(ions, random)
        append_table(tmp_path / "ids.tsv", ids | {"run": np.full(len(ids["rt"]), name, object)})
    (tmp_path / "sheet.csv").write_text(
        "run,light,heavy\n" + "".join(f"{name}.mzML,x,y\n" for name in [*changes, "blank"])
    )
    with pytest.warns(UserWarning, match="blank|poor|weak"):
        done = o18jax.cohort(tmp_path / "sheet.csv", tmp_path / "out", ids=tmp_path / "ids.tsv", write="h5")
    warnings = done.to_pandas("runs").set_index("run").warning.str.partition(":")[0]
    assert warnings[warnings != ""].to_dict() == {
        "poor": "poor labelling",
        "weak": "little signal",
        "blank": "little signal",
    }


def test_a_site_that_rises_alone_is_found_and_its_protein_is_not(tmp_path):
    label = "c-terminus+glycosite"
    write_cohort(
        tmp_path, Mixture(ions=500, identified=0.8, minutes=3, label=label), 0, 4, 0.3, design="sites"
    )
    flags = ("--label", label, "--purity", 0.95, "--fasta", tmp_path / "proteins.fasta")
    cli("cohort", tmp_path / "sheet.tsv", *COMPARE, *flags, "-o", tmp_path / "out")
    tests = read_tsv(tmp_path / "out/site_comparisons.tsv")
    both = read_tsv(tmp_path / "truth.tsv").merge(tests, on=["protein", "position"], suffixes=("", "_found"))
    changed = both.log2_ratio > 0
    assert len(both) == len(tests) and set(tests.residue) == {"N"} and changed.sum() > 8
    assert (both.q < 0.05)[changed].mean() > 0.8 and (both.q < 0.05)[~changed].sum() <= 2
    assert both.adjusted_log2_ratio[changed].median() == pytest.approx(2, abs=0.15)
    assert (read_tsv(tmp_path / "out/comparisons.tsv").q < 0.05).sum() <= 1
    assert read_tsv(tmp_path / "out/sites.tsv").peptides.max() > 1
