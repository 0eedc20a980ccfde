import os
import shutil
import subprocess
import sys
import time

import pandas as pd
import pytest
from scipy import stats

import o18jax
from tests.support import cli, contents, python, read_tsv
from tests.workflow.processes import start, tables, wait_for

COMPARE = ("--compare", "treated/control")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Six mixtures with label swaps, and their results from one worker."""
    folder = tmp_path_factory.mktemp("study")
    cli("simulate", "--cohort", 6, "--ions", 3000, "--minutes", 6, "-o", folder)
    cli("cohort", folder / "sheet.tsv", *COMPARE, "-o", folder / "results")
    return folder


@pytest.fixture
def copy(study, tmp_path):
    return shutil.copytree(study, tmp_path / "copy")


def test_the_doubled_proteins_are_found(study):
    found = read_tsv(study / "results/comparisons.tsv").merge(read_tsv(study / "truth.tsv"), on="protein")
    doubled, called = found.log2_ratio_y == 1, found.q < 0.05
    assert called[doubled].mean() >= 0.9 and (called & ~doubled).sum() <= 1
    assert found.log2_ratio_x[doubled].mean() == pytest.approx(1, abs=0.1)
    assert stats.kstest(found.p[~doubled].dropna(), "uniform").pvalue > 0.01
    assert set(tables(study / "results")) == {
        f"{name}.tsv" for name in ("ions", "peptides", "proteins", "runs", "comparisons", "matrix")
    } | {"msstats.csv"}
    assert (
        o18jax.plot(o18jax.read_estimates(study / "results"), "volcano").axes[0].lines[1].get_xdata().size
        == called.sum()
    )


def test_normalisation_can_be_switched_off(copy):
    assert (
        "6 already done" in cli("cohort", copy / "sheet.tsv", "--no-normalise", "-o", copy / "results").stdout
    )
    assert read_tsv(copy / "results/proteins.tsv").groupby("sample").log2_ratio.median().abs().max() > 0.15
    assert not (copy / "results/comparisons.tsv").exists()


def test_only_what_changed_is_redone_and_a_failure_spares_the_rest(study, copy):
    arguments, run = ("cohort", copy / "sheet.tsv", *COMPARE, "-o", copy / "results"), copy / "mix002.mzML"
    run.write_bytes(run.read_bytes()[:100_000])
    assert "5 already done, 1 failed" in cli(*arguments, code=1).stdout
    runs = read_tsv(copy / "results/runs.tsv").set_index("run")
    assert list(runs.status).count("ok") == 5 and "truncated" in runs.message["mix002"]
    shutil.copy(study / run.name, run)
    assert "6 already done" in cli(*arguments).stdout
    assert tables(copy / "results") == tables(study / "results")
    assert len(list((copy / "results/runs").iterdir())) == 6


def test_fractions_of_a_sample_are_pooled_and_names_cannot_leave_the_folder(copy):
    (copy / "sub").mkdir()
    shutil.copy(copy / "mix001.mzML", copy / "sub")
    rows = [[run, "../mix001.ids.tsv", "../../s", "a", "b"] for run in ("../mix001.mzML", "mix001.mzML")]
    pd.DataFrame(rows, columns=["run", "ids", "sample", "light", "heavy"]).to_csv(
        copy / "sub/sheet.csv", index=False
    )
    before = set(copy.parent.rglob("*"))
    cli("cohort", copy / "sub/sheet.csv", "-o", copy / "out")
    assert all(path.is_relative_to(copy / "out") for path in set(copy.parent.rglob("*")) - before)
    peptides = read_tsv(copy / "out/peptides.tsv").query("status == 'ok'")
    assert peptides.sequence.is_unique and peptides.ions.min() == 2


def test_a_copy_is_not_computed_again_but_any_change_is(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy", copy_function=shutil.copy)  # with new times
    arguments, ids = (
        ("cohort", copy / "sheet.tsv", "--only", "mix002", "-o", copy / "results"),
        copy / "mix002.ids.tsv",
    )
    wait_for(lambda: time.time() > ids.stat().st_ctime + 2.5)  # so that its digest is remembered
    assert "1 already done" in cli(*arguments).stdout
    before = ids.stat()
    ids.write_bytes(ids.read_bytes().replace(b"P0", b"Q0"))
    os.utime(ids, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert "1 quantified" in cli(*arguments).stdout


@pytest.mark.parametrize("deaths", [1, 2])
def test_a_run_gets_a_second_worker_but_no_third(study, copy, deaths):
    next(copy.glob("results/runs/mix001*")).unlink()
    process, killed = start("o18jax", "cohort", copy / "sheet.tsv", *COMPARE, "-o", copy / "results"), []

    def is_reading(worker):  # libraries start other children while they are imported
        return any("pyopenms" in part.path for child in worker.children() for part in child.memory_maps())

    def reading_workers():
        return [worker for worker in process.children() if worker not in killed and is_reading(worker)]

    for _ in range(deaths):
        killed.extend(wait_for(reading_workers))
        killed[-1].kill()
    process.communicate()
    runs = read_tsv(copy / "results/runs.tsv")
    if deaths == 1:
        assert process.returncode == 0 and tables(copy / "results") == tables(study / "results")
    else:
        assert process.returncode == 1 and list(runs.status) == ["failed"] + ["ok"] * 5
        assert "died" in runs.message[0]


def test_a_script_needs_no_guard_and_its_sheet_may_be_a_dataframe(study, copy):
    next(copy.glob("results/runs/mix001*")).unlink()
    (copy / "script.py").write_text(
        "import o18jax, pandas\nprint('once')\nsheet = pandas.read_csv('sheet.tsv', sep='\\t')\n"
        "done = o18jax.cohort(sheet, 'results', compare='treated/control', workers=2)\n"
        "print(len(done.to_pandas('runs')), done.notes[0])"
    )
    assert python("script.py", cwd=copy).startswith("once\n6 Runs: 1 quantified, 5 already done")
    assert tables(copy / "results") == tables(study / "results")
    with pytest.raises(o18jax.InputError, match=r"(?s)the DataFrame: correct.*no file"):
        o18jax.cohort(pd.DataFrame({"run": ["a.mzML"], "light": "a", "heavy": "b"}), copy / "other")


def test_quantify_in_python_gives_what_the_command_does(small_run, tmp_path):
    run, ids = small_run / "run.mzML", small_run / "ids.tsv"
    cli("quantify", run, "--ids", ids, "--model", "bilinear", "--no-neighbours", "-o", tmp_path / "command")
    found = o18jax.quantify(run, ids, model="bilinear", neighbours=False, output=tmp_path / "python")
    assert tables(tmp_path / "python") == tables(tmp_path / "command") and found.settings.model == "bilinear"
    with pytest.raises(o18jax.InputError, match="no keyword modle"):
        o18jax.quantify(run, modle="yao")


def test_a_full_disk_leaves_earlier_results_whole(copy):
    before = contents(copy / "results")
    limited = (
        "from resource import *; setrlimit(RLIMIT_FSIZE, (10**6,) * 2); import o18jax.cli as c; c.main()"
    )
    arguments = ("cohort", copy / "sheet.tsv", "--no-normalise", "-o", copy / "results")
    done = subprocess.run([sys.executable, "-c", limited, *arguments], capture_output=True, text=True)
    assert done.returncode == 2 and "writing failed" in done.stderr and "Traceback" not in done.stderr
    assert contents(copy / "results") == before


@pytest.mark.parametrize("flags", [("--compare", "treated/other"), ("--only", "mix9"), ("--workers", 0)])
def test_bad_flags_stop_it_before_any_work(study, tmp_path, flags):
    assert str(flags[1]) in cli("cohort", study / "sheet.tsv", *flags, "-o", tmp_path / "out", code=2).stderr
    assert not list(tmp_path.iterdir())


def test_spectra_in_the_outputs_own_runs_folder_are_kept(tmp_path):
    cli("simulate", "--cohort", 2, "--ions", 200, "--minutes", 1, "-o", tmp_path / "runs")
    for name in ("mix001.raw", "mix001.h5", "mix001.library", "spectral.library.tsv"):
        (tmp_path / "runs" / name).write_text("the only copy")
    before = contents(tmp_path / "runs")
    cli("cohort", tmp_path / "runs/sheet.tsv", "--model", "yao", "--no-neighbours", "-o", tmp_path)
    assert before.items() <= contents(tmp_path / "runs").items()
