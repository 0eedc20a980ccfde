"""The command as a process: its signals, its standard streams and its own faults."""

import signal
import subprocess
import sys

import pytest

import o18jax
from o18jax import InputError
from o18jax.workflow import spectra_reader
from tests.support import cli, tree
from tests.workflow.processes import start, wait_for


def in_shell(command, folder):
    return subprocess.run(
        ["bash", "-o", "pipefail", "-c", f"{sys.executable} -m o18jax {command}"],
        cwd=folder,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_job_that_is_stopped_leaves_nothing(small_run, tmp_path, number):
    process = start("o18jax", "quantify", small_run / "run.mzML", "-o", tmp_path / "out")
    wait_for(lambda: list(tmp_path.glob("out/.*.partial")))
    process.send_signal(number)
    process.communicate()
    assert process.returncode == 128 + number and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("redirection", "code"), [(">&- 2>&-", 0), ("| true", 0), ("2>/dev/full", 0), (">/dev/full", 2)]
)
def test_a_useless_standard_stream_does_not_stop_a_job(tmp_path, redirection, code):
    done = in_shell(f"simulate --ions 50 --minutes 1 -o . {redirection}", tmp_path)
    assert done.returncode == code and len(done.stderr.splitlines()) == bool(code)
    assert set(tree(tmp_path)) == {"run.mzML", "ids.tsv", "truth.tsv"}


def faulty_reader(path, spots):
    return {}["a key of ours"]


def killed_reader(path, spots):
    signal.raise_signal(signal.SIGKILL)


def crashing_reader(path, spots):
    signal.raise_signal(signal.SIGSEGV)


def test_a_fault_of_ours_in_the_reader_is_called_one_and_keeps_its_traceback(
    small_run, tmp_path, monkeypatch
):
    monkeypatch.setattr(spectra_reader, "_READ_SURVEY", faulty_reader)
    (tmp_path / "sheet.csv").write_text(f"run,light,heavy\n{small_run / 'run.mzML'},a,b\n")
    for arguments, code in (
        (("quantify", small_run / "run.mzML"), 3),
        (("cohort", tmp_path / "sheet.csv", "--only", "run"), 1),
    ):
        said = cli(*arguments, "-o", tmp_path, code=code).stderr
        assert "internal error" in said and "in faulty_reader" in said and "damaged" not in said


@pytest.mark.parametrize(("reader", "cause"), [(killed_reader, "memory"), (crashing_reader, "damaged")])
def test_only_a_crash_of_the_reader_is_blamed_on_the_file(small_run, monkeypatch, reader, cause):
    monkeypatch.setattr(spectra_reader, "_READ_SURVEY", reader)
    with pytest.raises(InputError, match=cause):
        o18jax.extract(small_run / "run.mzML")
