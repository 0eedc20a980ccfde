"""A machine whose card is held by another job.

A plugin for JAX stands in for CUDA's, and fails as it would.
"""

import os
import subprocess
import sys

import pytest

import o18jax
from tests.support import PEPTIDE, eluting

CAUSE = "the card is held by another job"
PLUGIN = f"""
from pathlib import Path
from jax.extend.backend import register_backend_factory

def initialize():
    def refuse():
        Path("opened").touch()
        raise RuntimeError("{CAUSE}")

    register_backend_factory("busy", refuse, priority=500, fail_quietly=False)
"""
FLAGS = ("--model", "yao", "--write", "h5", "-o", "out")


@pytest.fixture
def run(tmp_path):
    """Runs Python on that machine.

    Gives the exit code, all that it printed, and whether it tried the card.
    """
    (tmp_path / "jax_plugins").mkdir()
    (tmp_path / "jax_plugins/busy_card.py").write_text(PLUGIN)
    o18jax.write_clusters(
        o18jax.Clusters.from_dense([eluting(2.0, 1.0, 6)], sequence=PEPTIDE), tmp_path / "a.h5"
    )
    (tmp_path / "sheet.csv").write_text("run,light,heavy\na.h5,c,t\n")
    paths = os.pathsep.join([str(tmp_path), *sys.path])
    environment = os.environ | {"PYTHONPATH": paths, "JAX_PLATFORMS": ""}

    def run(*arguments):
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return done.returncode, done.stdout + done.stderr, (tmp_path / "opened").exists()

    return run


@pytest.mark.parametrize(("device", "code"), [("cpu", 0), ("gpu", 2)])
def test_cpu_never_opens_the_card_and_gpu_shows_the_cause(run, device, code):
    ended, said, opened = run("-m", "o18jax", "fit", "a.h5", "--device", device, *FLAGS)
    assert ended == code and opened == (CAUSE in said) == (device == "gpu")


def test_auto_falls_back_and_says_why_once(run):
    ended, said, _ = run("-m", "o18jax", "cohort", "sheet.csv", *FLAGS)
    assert ended == 0 and said.count(CAUSE) == 1 and "the CPU does the work" in said


def test_a_reader_leaves_the_card_and_all_kernels_to_the_worker_that_fits(run, small_run, tmp_path):
    (tmp_path / "sheet.csv").write_text(
        f"run,ids,light,heavy\n{small_run}/run.mzML,{small_run}/ids.tsv,c,t\n"
    )
    script = """
from pathlib import Path
import o18jax
from o18jax.workflow import doctor
from o18jax.workflow.cohort import job, workers

def only_read(works):
    for work in works:
        workers.prepare_in_worker(work, None)
        yield work, "stopped"

job._workers = lambda plan: job.nullcontext(only_read)
print(o18jax.cohort("sheet.csv", "out").failures, Path("opened").exists())
doctor._checks = lambda models: []
print(doctor.doctor_job([]))
"""
    ended, said, _ = run("-c", script)
    assert ended == 0 and "['run failed: stopped'] False" in said
    assert CAUSE in said and "Something is wrong" in said
