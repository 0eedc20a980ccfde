import numpy as np
import pandas as pd
import pytest

import o18jax
from o18jax.workflow import blocks, fitting
from tests.support import cli, read_tsv

TABLES = ("ions", "peptides", "proteins")
CLOSING = ("settings.toml", "summary.json")


def names(folder):
    return {path.name for path in folder.iterdir()} - {".o18jax"}


def test_outputs_that_are_added_later_are_those_of_the_job(small_clusters, tmp_path):
    o18jax.write_clusters(small_clusters, tmp_path / "c.h5")
    now, later = tmp_path / "now", tmp_path / "later"
    cli("fit", tmp_path / "c.h5", "--write", "tsv", "-o", now)
    cli("fit", tmp_path / "c.h5", "--write", "h5", "-o", later)
    assert names(now) == {"results.h5", *CLOSING, *(f"{table}.tsv" for table in TABLES)}
    assert names(later) == {"results.h5", *CLOSING}

    cli("report", later, "--write", "tsv,parquet,mztab")
    assert names(later) - names(now) == {"results.mzTab", *(f"{table}.parquet" for table in TABLES)}
    for table in TABLES:
        assert (later / f"{table}.tsv").read_text() == (now / f"{table}.tsv").read_text()
        text, columnar = read_tsv(now / f"{table}.tsv"), pd.read_parquet(later / f"{table}.parquet")
        assert list(columnar) == list(text) and list(columnar.status) == list(text.status)
        np.testing.assert_allclose(columnar.ratio, text.ratio, rtol=1e-5)


def test_an_unknown_output_is_refused_before_any_work(small_run, tmp_path):
    with pytest.raises(o18jax.InputError, match="xlsx"):
        o18jax.quantify(small_run / "run.mzML", output=tmp_path / "out", write="h5,xlsx")
    assert not names(tmp_path)


@pytest.mark.parametrize("large_run", [100, 1000], ids=["sampled", "whole"])
def test_a_run_is_calibrated_alike_in_memory_and_in_blocks_of_any_order(
    small_clusters, tmp_path, monkeypatch, large_run
):
    monkeypatch.setattr(fitting, "_LARGE_RUN", large_run)
    monkeypatch.setattr(fitting, "_SAMPLE", 80)
    monkeypatch.setattr(blocks, "BLOCK", 70)
    in_memory = o18jax.fit(small_clusters)
    assert (in_memory.calibration["run"].clusters <= 80) == (large_run < len(small_clusters))
    o18jax.write_clusters(small_clusters.take(np.arange(len(small_clusters))[::-1]), tmp_path / "c.h5")
    cli("fit", tmp_path / "c.h5", "--write", "h5", "-o", tmp_path)
    np.testing.assert_allclose(o18jax.read_estimates(tmp_path)["ratio"][::-1], in_memory["ratio"], rtol=1e-6)
