"""Jobs that share an output folder."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier, Event

import pytest

from o18jax import InputError
from o18jax.formats.output.folder import claim_folder
from tests.support import cli, tree
from tests.workflow.processes import ending

WRITER = """
import sys, pathlib
from o18jax.formats.output.folder import claim_folder
with claim_folder(pathlib.Path(sys.argv[1]), ["results.h5"]) as folder, folder.staged("results") as stage:
    stage("results.h5").write_text("half")
    print(flush=True)
    input()
"""


@pytest.fixture
def writer(tmp_path):
    """Another process, in the middle of writing results.h5."""
    process = subprocess.Popen(
        [sys.executable, "-c", WRITER, tmp_path], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    )
    with ending([process]):
        process.stdout.readline()
        yield process


def test_a_second_job_for_the_same_outputs_is_told_of_the_first(writer, small_run, tmp_path):
    message = cli("quantify", small_run / "run.mzML", "-o", tmp_path, code=2).stderr
    assert "another job" in message and f"process {writer.pid} " in message


def test_a_job_for_other_outputs_leaves_the_first_alone(writer, tmp_path):
    with claim_folder(tmp_path, ["other.h5"]) as folder:
        assert folder.is_shared()
    writer.communicate(b"\n")
    assert tree(tmp_path) == {"results.h5": b"half"}


def test_the_lock_ends_with_the_process_and_the_next_job_clears_up(writer, tmp_path):
    writer.kill()
    writer.wait()
    assert tree(tmp_path)
    with claim_folder(tmp_path, ["results.h5"]) as folder:
        assert not folder.is_shared()
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_of_jobs_that_start_together_exactly_one_gets_the_folder(tmp_path):
    start, refused, others_gave_up = Barrier(3), [], Event()

    def job(_):
        start.wait()
        try:
            with claim_folder(tmp_path, ["results.h5"]):
                return others_gave_up.wait(20)
        except InputError:
            refused.append(True)
            if len(refused) == 2:
                others_gave_up.set()
        return False

    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(job, range(3))) == [False, False, True]


def test_the_record_is_as_open_as_its_folder(tmp_path):
    tmp_path.chmod(0o775)
    with claim_folder(tmp_path, ["a"]) as folder, folder.staged("results") as stage:
        stage("a").write_text("a")
    assert {os.stat(place).st_mode & 0o777 for place, _, _ in os.walk(tmp_path)} == {0o775}  # noqa: PTH116
