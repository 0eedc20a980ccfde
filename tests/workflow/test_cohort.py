import os
import shutil
import subprocess
import sys
import time
from contextlib import suppress

import pandas as pd
import psutil
import pytest
from distributed import Client
from scipy import stats

import o18jax
from tests.support import cli, contents, read_tsv

COMPARE = ("--compare", "treated/control")


def start(*arguments):
    return psutil.Popen(
        [sys.executable, "-m", *map(str, arguments)], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    )


def wait_for(condition):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(psutil.NoSuchProcess):  # a short-lived child
            if found := condition():
                return found
        time.sleep(0.02)
    pytest.fail("it never happened")


def tables(folder):
    return contents(folder, "*.?sv")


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
        f"{name}.tsv" for name in ("ions", "peptides", "proteins", "runs", "comparisons")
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
    assert "1 quantified" in cli(*arguments, "--only", "mix002").stdout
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


def test_killed_while_running_and_while_merging_it_gives_the_same_tables(study, tmp_path):
    arguments = ("o18jax", "cohort", study / "sheet.tsv", *COMPARE, "--workers", 2, "-o", tmp_path)
    for moment in ("runs/*.h5", ".*.partial"):
        process = start(*arguments)
        wait_for(lambda moment=moment: list(tmp_path.glob(moment)))
        workers = process.children(recursive=True)
        process.kill()
        process.communicate()
        assert process.returncode == -9 and not (tmp_path / "results.h5").exists()
        wait_for(lambda workers=workers: not any(w.is_running() and w.status() != "zombie" for w in workers))
    cli(*arguments[1:])
    assert tables(tmp_path) == tables(study / "results")
    assert not list(tmp_path.rglob("*.partial"))


def test_a_worker_that_dies_fails_only_its_run(copy):
    for name in ("mix001", "mix002"):
        os.utime(copy / f"{name}.mzML")
    process = start("o18jax", "cohort", copy / "sheet.tsv", "-o", copy / "results")
    wait_for(lambda: [w for w in process.children() if "spawn_main" in str(w.cmdline()) and w.children()])[
        0
    ].kill()
    process.communicate()
    runs = read_tsv(copy / "results/runs.tsv")
    assert process.returncode == 1 and list(runs.status) == ["failed"] + ["ok"] * 5
    assert "died" in runs.message[0]


def test_dask_with_a_worker_killed_gives_the_same_tables(study, tmp_path):
    local = (
        "--host",
        "127.0.0.1",
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
        "--scheduler-file",
        tmp_path / "address",
    )
    cluster = [start("dask", "scheduler", "--port", 0, *local)]
    cluster += [start("dask", "worker", "--nthreads", 1, "--no-nanny", *local) for _ in range(2)]
    try:
        with Client(scheduler_file=tmp_path / "address", timeout=60) as client:
            client.wait_for_workers(2, timeout=60)
            address = client.scheduler.address
        cluster.append(
            start(
                "o18jax",
                "cohort",
                study / "sheet.tsv",
                *COMPARE,
                "--scheduler",
                address,
                "-o",
                tmp_path / "out",
            )
        )
        wait_for(cluster[1].children)  # it has begun to read a run
        cluster[1].kill()
        assert cluster[-1].wait(240) == 0
    finally:
        for process in cluster:
            if process.poll() is None:
                process.kill()
            process.communicate()
    assert tables(tmp_path / "out") == tables(study / "results")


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
