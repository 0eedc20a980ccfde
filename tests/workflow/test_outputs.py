import numpy as np
import pandas as pd
import pytest

import o18jax
from o18jax.workflow import fitting
from tests.support import cli, read_tsv

TABLES = ("ions", "peptides", "proteins")


def names(folder):
    return {path.name for path in folder.iterdir()} - {".o18jax"}


def test_outputs_that_are_added_later_are_those_of_the_job(small_clusters, tmp_path):
    o18jax.write_clusters(small_clusters, tmp_path / "c.h5")
    now, later = tmp_path / "now", tmp_path / "later"
    cli("fit", tmp_path / "c.h5", "--write", "tsv", "-o", now)
    cli("fit", tmp_path / "c.h5", "--write", "h5", "-o", later)
    assert names(now) == {"results.h5", *(f"{table}.tsv" for table in TABLES)}
    assert names(later) == {"results.h5"}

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


def test_the_calibration_sample_does_not_depend_on_the_order(small_clusters, monkeypatch):
    monkeypatch.setattr(fitting, "_SAMPLE", 40)
    rows, run = np.arange(len(small_clusters)), small_clusters["run"][0]
    first, second = (
        fitting._sample_of(run, (small_clusters.take(part) for part in np.array_split(order, parts)))
        for order, parts in ((rows, 3), (rows[::-1], 5))
    )
    assert len(first) == 40 < len(rows)
    np.testing.assert_array_equal(first.heights, second.heights)
