import math
import os

import pytest

from o18jax import InputError
from o18jax.executor import CrashError, RemoteError, WorkerProcess
from o18jax.formats.files import head_of
from tests.support import ROOT


@pytest.fixture(scope="module")
def process():
    with WorkerProcess() as process:
        yield process


def test_results_come_back_whatever_is_printed(process):
    assert [process.call(print, "noise"), process.call(math.sqrt, 4), process.call("math:hypot", 3, 4)] == [
        None,
        2,
        5,
    ]


def test_bad_input_stays_bad_input(process, tmp_path):
    with pytest.raises(InputError, match="absent"):
        process.call(head_of, tmp_path / "absent")


def test_any_other_error_keeps_its_traceback(process):
    with pytest.raises(RemoteError, match=r"(?s)AttributeError.*in head_of"):
        process.call(head_of, None)


def test_a_death_is_a_crash_and_the_next_call_gets_a_new_process(process):
    first = process.call(os.getpid)
    with pytest.raises(CrashError, match="exit code 255"):
        process.call(os._exit, -1)
    assert process.call(os.getpid) != first


def test_nothing_but_the_executor_starts_a_thread_or_a_process():
    sources = {path: path.read_text("utf-8") for path in (ROOT / "o18jax").rglob("*.py")}
    users = {
        path.parent.name
        for path, text in sources.items()
        if any(map(text.count, ("Thread", "Executor", "Popen")))
    }
    assert users == {"executor"}
