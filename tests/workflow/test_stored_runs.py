"""A cohort's stored results are never lost, and never mixed with damaged ones or those of other code."""

import shutil

import numpy as np
import pytest

import o18jax
from o18jax.workflow.cohort import job, task
from o18jax.workflow.cohort.workers import in_this_process
from tests.support import ROOT, cli, contents, read_tsv, tree
from tests.workflow.processes import tables

QUICK = ("--model", "yao", "--no-neighbours", "--write", "tsv")


def cohort(study, *flags, code=0):
    arguments = ("cohort", study / "sheet.tsv", "--compare", "treated/control", "-o", study / "out")
    return cli(*arguments, *QUICK, *flags, code=code)


@pytest.fixture(scope="module", autouse=True)
def without_worker_processes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "local_workers", lambda *_: job.nullcontext(in_this_process))
        yield


@pytest.fixture(scope="module")
def finished(tmp_path_factory, without_worker_processes):
    folder = tmp_path_factory.mktemp("study")
    cli("simulate", "--cohort", 2, "--ions", 300, "--minutes", 1, "--missed", 0.2, "-o", folder)
    cohort(folder)
    return folder


@pytest.fixture
def study(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "study")


@pytest.fixture
def upgrade(monkeypatch):
    def upgrade():
        for module in (job, task):
            monkeypatch.setattr(module, "code_name", lambda: "9.9.9+later")

    return upgrade


def test_after_an_upgrade_the_runs_are_done_again(study, upgrade):
    before = set(contents(study / "out/runs"))
    upgrade()
    assert "2 quantified" in cohort(study).stdout
    after = set(contents(study / "out/runs"))
    assert len(after) == 2 and not after & before
    recorded = o18jax.read_estimates(study / "out").clusters.provenance["runs"]
    assert [run["code"] for run in recorded.values()] == ["9.9.9+later"] * 2


def test_a_worker_with_other_code_refuses(study, monkeypatch):
    monkeypatch.setattr(job, "code_name", lambda: "9.9.9+later")
    assert "Install the same o18jax" in cohort(study, code=1).stderr


@pytest.mark.parametrize("upgraded", [False, True])
def test_a_run_whose_inputs_are_gone_is_used_with_a_warning(finished, study, upgrade, upgraded):
    (study / "mix001.mzML").unlink()
    if upgraded:
        upgrade()
    for _ in range(2):
        said = cohort(study).stdout
        assert "the inputs of mix001 are gone" in said and ("Other code made them" in said) == upgraded
    assert tables(study / "out") == tables(finished / "out")


def test_stored_results_do_not_stand_in_for_other_settings_or_identifications(study):
    (study / "mix001.mzML").unlink()
    before = tree(study / "out")
    assert "no such file" in cohort(study, "--tolerance", 9, code=2).stderr
    read_tsv(study / "mix001.ids.tsv")[1:].to_csv(study / "mix001.ids.tsv", sep="\t", index=False)
    assert "no such file" in cohort(study, code=2).stderr
    assert tree(study / "out") == before


def test_the_stored_results_of_another_study_do_not_stand_in(finished, study):
    cli("simulate", "--cohort", 2, "--ions", 300, "--minutes", 1, "--seed", 5, "-o", study / "other")
    said = cli("cohort", study / "other/sheet.tsv", *QUICK, "-o", study / "out").stdout
    assert "also had the comparisons treated/control" in said
    for path in study.glob("mix00*"):
        path.unlink()
    cohort(study)
    assert tables(study / "out") == tables(finished / "out")


def test_empty_lists_beside_their_spectra_fail_and_leave_the_earlier_results(finished, study):
    for path in study.glob("*.ids.tsv"):
        path.write_text("")
    assert "still holds the earlier results" in cohort(study, code=1).stdout
    assert tables(study / "out") == tables(finished / "out")


def test_a_run_whose_spectra_are_gone_keeps_its_transfers(study, upgrade):
    cohort(study, "--match-between-runs")
    before = tables(study / "out")
    assert read_tsv(study / "out/runs.tsv").transferred.all()
    (study / "mix001.mzML").unlink()
    upgrade()
    assert "mix001 are gone, so it keeps the transfers" in cohort(study, "--match-between-runs").stdout
    assert tables(study / "out") == before


def test_a_run_from_format_1_is_used_only_without_its_inputs(small_run, tmp_path):
    (tmp_path / "out/runs").mkdir(parents=True)
    old = shutil.copy(
        ROOT / "tests/fixtures/format-1/results.h5", tmp_path / "out/runs/run.dd0fbf75f8650270.h5"
    )
    (tmp_path / "sheet.csv").write_text("run,ids,light,heavy\nrun.mzML,ids.tsv,a,b\n")
    arguments = ("cohort", tmp_path / "sheet.csv", "--write", "tsv", "-o", tmp_path / "out")
    assert "had no joint fit" in cli(*arguments).stdout
    expected = read_tsv(ROOT / "tests/fixtures/format-1/ions.tsv")
    np.testing.assert_allclose(read_tsv(tmp_path / "out/ions.tsv").ratio, expected.ratio, rtol=1e-6)
    for name in ("run.mzML", "ids.tsv"):
        shutil.copy(small_run / name, tmp_path)
    assert "1 quantified" in cli(*arguments).stdout and old.exists()


def test_the_runs_under_other_settings_are_kept(study):
    cohort(study, "--purity", 0.9)
    assert "2 already done" in cohort(study).stdout


@pytest.mark.parametrize("recorded", [True, False])
def test_a_damaged_run_gives_the_right_tables(finished, study, recorded):
    """With the record, any damage shows. Without it, HDF5's checksums must find all damage that matters."""
    [path] = study.glob("out/runs/mix001.*")
    whole, redone = path.read_bytes(), 0
    for start in [0, *np.random.default_rng(0).integers(len(whole) - 512, size=5)]:
        path.write_bytes(damaged := whole[:start] + bytes(512) + whole[start + 512 :])
        if not recorded:
            shutil.rmtree(study / "out/.o18jax")
        done = cohort(study, *["--force"] * (not recorded))
        redone += "1 quantified" in done.stdout
        assert "1 quantified" in done.stdout or damaged == whole or not recorded
        assert tables(study / "out") == tables(finished / "out")
    assert redone


def test_a_cohorts_results_are_not_replaced_by_lesser_ones(study, small_estimates):
    out, before = study / "out", tree(study / "out")
    fit = ("fit", out / "results.h5", "--model", "yao", "--write", "h5", "-o")
    for arguments in ((*fit, out), (*fit, out, "--force"), ("quantify", study / "mix001.mzML", "-o", out)):
        assert "conditions" in cli(*arguments, code=2).stderr
    with pytest.raises(o18jax.InputError, match=r"msstats\.csv would be lost"):
        small_estimates.write(out)
    assert tree(out) == before
    assert "comparisons, which fit leaves out" in cli(*fit, study / "other").stdout


def test_a_cohort_that_is_written_back_keeps_all_its_tables(study):
    before = tables(study / "out")
    o18jax.read_estimates(study / "out").write(study / "out", write="tsv")
    assert tables(study / "out") == before and "msstats.csv" in before
