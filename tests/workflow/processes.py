"""Commands that a test watches or kills."""

import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil
import pytest

from tests.support import contents


def start(*arguments, stderr=subprocess.DEVNULL):
    return psutil.Popen([sys.executable, "-m", *map(str, arguments)], stdout=subprocess.PIPE, stderr=stderr)


def wait_for(condition):
    deadline = time.monotonic() + 240
    while time.monotonic() < deadline:
        with suppress(psutil.NoSuchProcess):  # a short-lived child
            if found := condition():
                return found
        time.sleep(0.02)
    pytest.fail("it never happened")


def kill_at(moment, folder, arguments):
    """Once a file like `moment` is there. Its workers must end with it."""
    process = start("o18jax", *arguments)
    wait_for(lambda: list(folder.glob(moment)))
    workers = process.children(recursive=True)
    process.kill()
    process.communicate()
    assert process.returncode == -9 and not (folder / "results.h5").exists()
    wait_for(lambda: not any(w.is_running() and w.status() != "zombie" for w in workers))


@contextmanager
def ending(processes):
    try:
        yield processes
    finally:
        for process in processes:
            if process.poll() is None:
                process.kill()
            process.communicate()


def tables(folder):
    return contents(folder, "*.?sv")
