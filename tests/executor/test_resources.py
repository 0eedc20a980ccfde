import pytest

from o18jax import Clusters, InputError, fit
from o18jax.executor import threads
from tests.support import PEPTIDE, cli, eluting


def test_with_one_thread_a_whole_job_computes_in_one_thread_at_a_time(small_run, tmp_path, monkeypatch):
    budgets, run = set(), threads._Budget.run
    monkeypatch.setattr(
        threads._Budget, "run", lambda own, *work: budgets.add(own.threads) or run(own, *work)
    )
    monkeypatch.setattr(
        "o18jax.engine.devices.chosen_cores", lambda: None
    )  # which reuses the compiled kernels
    cli("quantify", small_run / "run.mzML", "--ids", small_run / "ids.tsv", "--threads", 1, "-o", tmp_path)
    assert budgets == {1}


def test_no_threads_are_refused():
    with pytest.raises(InputError, match="threads must be"):
        fit(Clusters.from_dense([eluting(1.0)], sequence=PEPTIDE), threads=0)
