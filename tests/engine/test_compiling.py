import threading

import jax
import pytest

import o18jax
from o18jax.engine import compiling
from tests.support import PEPTIDE, eluting


@pytest.fixture
def as_new_process(tmp_path, monkeypatch):
    """Fits with nothing compiled in memory. Gives the ratio, and how many functions were traced."""
    stored_at, export = compiling._stored_at, jax.export.export
    monkeypatch.setattr(compiling, "_stored_at", lambda *key: tmp_path / stored_at(*key).name)

    def fit():
        traced = []
        monkeypatch.setattr(compiling, "_compiled", {})
        monkeypatch.setattr(
            jax.export, "export", lambda function, **how: traced.append(function) or export(function, **how)
        )
        found = o18jax.fit(o18jax.Clusters.from_dense([eluting(2.0, 1.0, 6)], sequence=PEPTIDE), "yao")
        return round(found["ratio"][0], 3), len(traced)

    return fit


def test_a_kernel_is_traced_again_only_if_its_file_is_damaged_or_the_code_has_changed(
    as_new_process, tmp_path, monkeypatch
):
    assert [as_new_process(), as_new_process()] == [(2, 1), (2, 0)]
    [stored] = tmp_path.iterdir()
    stored.write_bytes(stored.read_bytes()[:-100])
    assert as_new_process() == (2, 1)
    monkeypatch.setattr(compiling, "_code_version", lambda: "another")
    assert as_new_process() == (2, 1)


@pytest.mark.parametrize("damaged", [False, True])
def test_a_job_preloads_the_kernels_of_its_last_run(as_new_process, tmp_path, monkeypatch, damaged):
    monkeypatch.setattr(compiling, "_needed", {})
    with compiling.preload("job", "cpu"):
        as_new_process()
    [kernel] = map(tmp_path.joinpath, compiling._needed)
    if damaged:
        kernel.write_bytes(b"")
    monkeypatch.setattr(compiling, "_compiled", {})
    before = set(threading.enumerate())
    with compiling.preload("job", "cpu"):
        for loader in set(threading.enumerate()) - before:
            loader.join()
        assert [path for path, _ in compiling._compiled] == [kernel] * (not damaged)
        assert as_new_process() == (2, damaged)
