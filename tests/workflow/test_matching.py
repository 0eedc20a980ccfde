import os
import shutil
import subprocess
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from distributed import Client, get_task_stream

import o18jax
from benchmarks.matching import HOLES, beside_truth, figures
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.workflow.cohort import workers
from o18jax.workflow.cohort.cluster import _Dispatcher
from o18jax.workflow.simulating import write_cohort
from tests.support import cli, read_tsv
from tests.workflow.processes import ending, kill_at, start, tables, wait_for


def arguments(study, output):
    return "cohort", study / "sheet.tsv", "--match-between-runs", "--compare", "treated/control", "-o", output


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("holes")
    write_cohort(folder, Mixture(ions=1500, minutes=4), 5, 6, 0.1, Instrument(), HOLES)
    cli(*arguments(folder, folder / "results"))
    return folder


def test_the_holes_are_filled_and_the_absent_stay_absent(study):
    ions = beside_truth(study, study / "results")
    found, moved = figures(ions), ions.identified == "transferred"
    assert found["right"] >= 0.88 and found["gross"] <= 0.02 and found["absent but ok"] <= 0.02
    assert found["false"] <= 0.02 and moved.sum() > 0.4 * (ions.kind == "labelled").sum()
    assert (ions.transfer_q[moved] <= 0.01).all() and ions.transfer_q[~moved].isna().all()
    assert read_tsv(study / "results/runs.tsv").transferred.sum() == moved.sum()
    assert not read_tsv(study / "results/ions.tsv").duplicated(["run", "cluster"]).any()
    assert {path.suffix for path in study.glob("results/runs/*")} == {".h5", ".library"}


def test_the_report_shows_the_alignment_and_the_completeness(study, open_report):
    text = open_report(study / "results").inner_text("body")
    assert "Alignment of the runs" in text and "Completeness" in text and "Transferred" in text
    matched, identified = o18jax.plot(o18jax.read_estimates(study / "results"), "completeness").axes[0].lines
    assert matched.get_ydata()[-1] > 10 * identified.get_ydata()[-1]


def test_a_job_array_runs_twice_and_parses_each_run_once(study, tmp_path, monkeypatch):
    names = [f"mix00{number}" for number in range(1, 7)]
    said = [cli(*arguments(study, tmp_path), "--only", name).stdout for name in names]
    assert "waits for 5 runs" in said[0] and "1 matched" in said[-1]
    monkeypatch.setattr("o18jax.workflow.cohort.matching.SpectraReader", None)
    for name in names:
        assert "0 quantified" in cli(*arguments(study, tmp_path), "--only", name).stdout
    assert "0 matched, 6 already done" in cli(*arguments(study, tmp_path)).stdout
    assert tables(tmp_path) == tables(study / "results")


def test_fractions_and_a_run_that_cannot_be_aligned(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy")
    read_tsv(copy / "mix006.ids.tsv")[:3].to_csv(copy / "mix006.ids.tsv", sep="\t", index=False)
    read_tsv(copy / "sheet.tsv").assign(fraction=[1, 2, 2, 3, 9, 1]).to_csv(
        copy / "sheet.tsv", sep="\t", index=False
    )
    assert "1 runs could not be aligned" in cli(*arguments(copy, copy / "results")).stdout
    runs, ions = (read_tsv(copy / f"results/{name}.tsv") for name in ("runs", "ions"))
    assert list(runs.transferred > 0) == [True] * 4 + [False] * 2 and set(runs.status) == {"ok"}
    assert "No transfers: it shares" in runs.message[5] and runs.message[:5].isna().all()
    moved = ions.identified == "transferred"
    donors = ions[~moved & ions.run.isin(["mix002", "mix003"])]
    assert np.isin(ions.sequence[moved & (ions.run == "mix001")], donors.sequence).all()


def test_a_discovered_ion_that_gets_a_name_is_counted_once(study, tmp_path):
    sheet = read_tsv(study / "sheet.tsv")[:2]
    sheet.assign(run=f"{study}/" + sheet.run, ids=f"{study}/" + sheet.ids).to_csv(
        tmp_path / "s.csv", index=False
    )
    found = {}
    for flags in ((), ("--match-between-runs",)):
        cli("cohort", tmp_path / "s.csv", "--discover", "--write", "tsv", *flags, "-o", tmp_path)
        found[bool(flags)] = read_tsv(tmp_path / "ions.tsv")
    moved = found[True].query("identified == 'transferred' and status == 'ok'")

    def share_also_discovered(ions):
        pairs = moved.merge(ions[ions.sequence.isna()], on=["run", "charge"])
        same = (np.abs(pairs.mass_x - pairs.mass_y) < 0.02) & (np.abs(pairs.rt_x - pairs.rt_y) < 3)
        return same.sum() / len(moved)

    assert len(moved) > 50 and share_also_discovered(found[False]) > 0.5
    assert share_also_discovered(found[True]) == 0 and found[True].sequence.isna().sum() > 100
    assert not found[True].duplicated(["run", "cluster"]).any()


def test_killed_in_every_phase_it_gives_the_same_tables(study, tmp_path):
    for moment in ("runs/*.h5", "runs/*.library", ".*.partial"):
        kill_at(moment, tmp_path, (*arguments(study, tmp_path), "--workers", 2))
    cli(*arguments(study, tmp_path))
    assert tables(tmp_path) == tables(study / "results")
    assert not list(tmp_path.rglob("*.partial"))


@contextmanager
def dask_scheduler(folder):
    """Gives a client, the list of processes to end, and a function that starts a worker."""
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    local += ("--scheduler-file", folder / "address")
    with (
        ending([start("dask", "scheduler", "--port", 0, *local)]) as cluster,
        Client(scheduler_file=folder / "address", timeout=60) as client,
    ):
        yield client, cluster, partial(start, "dask", "worker", "--nthreads", 1, "--no-nanny", *local)


def test_dask_waits_aloud_for_workers_and_survives_the_loss_of_one(study, tmp_path):
    with dask_scheduler(tmp_path) as (client, cluster, worker):
        address = client.scheduler.address
        job = start(
            "o18jax", *arguments(study, tmp_path / "out"), "--scheduler", address, stderr=subprocess.PIPE
        )
        cluster.append(job)
        assert any(b"Waiting for workers" in line for line in job.stderr)
        cluster += [worker(), worker()]
        wait_for(cluster[2].children)  # it has begun to read a run
        cluster[2].kill()
        assert job.wait(240) == 0
    assert tables(tmp_path / "out") == tables(study / "results")


def test_the_loss_of_the_dask_scheduler_is_named(study, tmp_path):
    with dask_scheduler(tmp_path) as (client, cluster, _):
        flags = "--scheduler", client.scheduler.address
        cluster.append(
            job := start("o18jax", *arguments(study, tmp_path / "out"), *flags, stderr=subprocess.PIPE)
        )
        assert any(b"Waiting for workers" in line for line in job.stderr)
        cluster[0].kill()
        assert b"the Dask scheduler was lost" in job.stderr.read() and job.wait(60) == 2


def test_dask_workers_feed_one_that_declares_a_gpu(study, tmp_path):
    copy = shutil.copytree(study, tmp_path / "copy")
    for path in copy.glob("results/runs/mix00[12]*"):
        path.unlink()
    with dask_scheduler(tmp_path) as (client, cluster, worker):
        cluster += [worker("--name", "reader"), worker("--name", "fitter", "--resources", "GPU=1")]
        client.wait_for_workers(2, timeout=60)
        with get_task_stream(client) as stream:
            cli(*arguments(copy, copy / "results"), "--scheduler", client.scheduler.address)
        named = client.scheduler_info()["workers"]
        done = sorted((task["key"].split("_")[0], named[task["worker"]]["name"]) for task in stream.data)
        assert done == [("finish", "fitter")] * 4 + [("prepare", "reader")] * 4
        assert tables(copy / "results") == tables(study / "results")
        (copy / "mix001.mzML").write_text("<mzML>")
        with pytest.warns(UserWarning, match="mix001 failed: .*truncated"):
            o18jax.cohort(copy / "sheet.tsv", copy / "results", scheduler=client.scheduler.address)


def test_dask_has_only_a_few_runs_under_way_for_its_gpus_and_says_when_those_are_lost():
    workers = {"a": {"nthreads": 3, "resources": {}}, "b": {"nthreads": 1, "resources": {"GPU": 1}}}
    client = SimpleNamespace(scheduler_info=lambda n_workers: {"workers": workers}, status="running")
    dispatcher = _Dispatcher(None, client, "there")
    dispatcher.look()
    assert dispatcher.has_room(4) and not dispatcher.has_room(5) and not dispatcher.complaint(9)
    del workers["b"]
    dispatcher.look()
    assert not dispatcher.has_room(3) and "none with a GPU for 9 runs" in dispatcher.complaint(9)


def test_cpu_workers_feed_those_that_own_a_device(study, tmp_path, monkeypatch):
    copy = shutil.copytree(study, tmp_path / "copy")
    for path in copy.glob("results/runs/mix00[12]*"):
        path.unlink()
    calls, call = [], workers._Pool.call

    def counted(pool, function, *rest):
        calls.append((function.__name__, len(pool)))
        return call(pool, function, *rest)

    monkeypatch.setattr(workers._Pool, "call", counted)
    monkeypatch.setenv("XLA_FLAGS", os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=2")
    cli(*arguments(copy, copy / "results"), "--workers", 1)
    assert sorted(calls) == [("finish_in_worker", 2)] * 4 + [("prepare_in_worker", 1)] * 4
    assert tables(copy / "results") == tables(study / "results")
