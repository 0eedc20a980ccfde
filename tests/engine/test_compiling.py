import os
import subprocess
import sys
import threading
from collections import Counter

import pytest

import o18jax
from o18jax.engine import compiling, kernel_cache
from tests.support import PEPTIDE, eluting


@pytest.fixture
def as_new_process(tmp_path, monkeypatch):
    """Fits with nothing compiled in memory. Gives the ratio, and how often it traced and compiled."""
    pointer_of, done = kernel_cache.pointer_of, Counter()
    monkeypatch.setattr(kernel_cache, "pointer_of", lambda *key: tmp_path / pointer_of(*key).name)

    def count(name):
        function = getattr(kernel_cache, name)
        monkeypatch.setattr(kernel_cache, name, lambda *given: done.update([name]) or function(*given))

    steps = "compile_and_store", "_compile"
    for name in steps:
        count(name)

    def fit():
        done.clear()
        monkeypatch.setattr(compiling, "_compiled", {})
        found = o18jax.fit(o18jax.Clusters.from_dense([eluting(2.0, 1.0, 6)], sequence=PEPTIDE), "yao")
        return round(found["ratio"][0], 3), *(done[name] for name in steps)

    return fit


FROM_FILE, TRACED, COMPILED = (2, 0, 0), (2, 1, 0), (2, 1, 1)


def test_a_damaged_file_is_made_again(as_new_process, tmp_path):
    assert [as_new_process(), as_new_process()] == [COMPILED, FROM_FILE]
    pointer, code = sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_size)
    for path, mending in ((pointer, TRACED), (code, COMPILED)):
        path.write_bytes(path.read_bytes()[:-10])
        assert [as_new_process(), as_new_process()] == [mending, FROM_FILE]


def test_machine_code_outlasts_a_change_elsewhere_but_serves_no_other_processor(as_new_process, monkeypatch):
    as_new_process()
    monkeypatch.setattr(kernel_cache, "_code_version", lambda: "another")
    assert as_new_process() == TRACED
    monkeypatch.setattr(kernel_cache, "_processor", lambda: "another")
    assert as_new_process() == COMPILED


def test_a_script_that_has_jaxs_own_cache_on_stores_kernels_that_run(tmp_path):
    script = f"import o18jax; print(o18jax.fit(o18jax.Clusters.from_dense([{eluting(2.0, 1.0, 6).tolist()}], \
sequence='{PEPTIDE}'), 'yao')['ratio'].round(3))"
    settings = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path), "JAX_ENABLE_COMPILATION_CACHE": "true"}
    environment = os.environ | settings | {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    for forget in (True, False, False):  # the second compiles what JAX has, and the third loads that
        assert subprocess.check_output([sys.executable, "-c", script], env=environment).strip() == b"[2.]"
        for path in tmp_path.glob("o18jax-*") if forget else ():
            path.unlink()


@pytest.mark.parametrize("damaged", [False, True])
def test_a_job_preloads_the_kernels_of_its_last_run(as_new_process, tmp_path, monkeypatch, damaged):
    monkeypatch.setattr(compiling, "_needed", {})
    with compiling.preload("job", "cpu"):
        as_new_process()
    [pointer] = map(tmp_path.joinpath, *compiling._needed.values())
    if damaged:
        pointer.write_bytes(b"")
    monkeypatch.setattr(compiling, "_compiled", {})
    before = set(threading.enumerate())
    with compiling.preload("job", "cpu"):
        for loader in set(threading.enumerate()) - before:
            loader.join()
        assert list(compiling._compiled) == [pointer] * (not damaged)
        assert as_new_process() == (TRACED if damaged else FROM_FILE)
