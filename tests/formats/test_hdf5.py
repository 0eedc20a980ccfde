import json
import os
import shutil
from itertools import product

import h5py
import numpy as np
import pandas as pd
import pytest

import o18jax
from o18jax.data.tables import concatenate_tables
from o18jax.formats.hdf5 import FORMAT_VERSION, create_store, open_store
from o18jax.formats.hdf5_chunks import PlainChunks, descriptor_of
from o18jax.formats.hdf5_columns import StoredColumn
from tests.support import ROOT, cli, read_tsv

FIXTURES = ROOT / "tests" / "fixtures"


def test_results_come_back_whole(small_estimates, tmp_path):
    small_estimates.write(tmp_path)
    stored = o18jax.read_estimates(tmp_path / "results.h5")
    for table in ("ions", "peptides", "proteins"):
        pd.testing.assert_frame_equal(stored.to_pandas(table), small_estimates.to_pandas(table))
    np.testing.assert_equal(vars(stored.calibration["run"]), vars(small_estimates.calibration["run"]))
    np.testing.assert_equal(stored.clusters.spectra.rows, small_estimates.clusters.spectra.rows)
    assert stored.settings == small_estimates.settings
    with h5py.File(tmp_path / "results.h5") as file:
        assert json.loads(file.attrs["provenance"])["inputs"] == ["run.mzML", "ids.tsv"]
        assert "jax" in json.loads(file.attrs["versions"]) and file["ions/ratio"].chunks


def test_clusters_are_written_in_parts(tmp_path):
    parts = [o18jax.Clusters.from_dense(np.full((2, n, n), n), mass=1000) for n in (3, 5)]
    o18jax.write_clusters(iter(parts), tmp_path / "c.h5")
    np.testing.assert_array_equal(
        o18jax.read_clusters(tmp_path / "c.h5").heights, o18jax.Clusters.concatenate(parts).heights
    )


def test_a_table_reads_back_alike_after_one_part_and_after_two(tmp_path):
    part = {"name": np.array(["a", "\xe9", ""], object), "value": np.array([1.5, np.nan, 3])}
    with create_store(tmp_path / "r.h5", "results") as store:
        for parts in (1, 2):
            store.append("table", part)
            whole = {name: np.tile(column, parts) for name, column in part.items()}
            np.testing.assert_equal(store.table("table"), whole)
            chosen = store.table("table", slice(1, 5), ("value", "absent"))
            np.testing.assert_equal(chosen, {"value": whole["value"][1:5]})


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_every_format_version_still_opens(version, tmp_path):
    folder = shutil.copytree(FIXTURES / f"format-{version}", tmp_path / "old")
    stored, expected = o18jax.read_estimates(folder), read_tsv(folder / "ions.tsv")
    assert list(stored.ions) == list(expected) and list(stored["status"]) == list(expected.status)
    np.testing.assert_allclose(stored["ratio"], expected.ratio, rtol=1e-6)
    assert len(stored.to_pandas("proteins")) and stored.calibration
    middle = stored.likelihood.quantiles((0.5,))[:, 0]
    np.testing.assert_allclose(
        middle[expected.status == "ok"], expected.query("status == 'ok'").heavy_fraction, atol=0.02
    )
    refitted = o18jax.fit(o18jax.read_clusters(folder / "clusters.h5"))
    ok = stored["status"] == "ok"
    np.testing.assert_allclose(refitted["ratio"][ok], stored["ratio"][ok], rtol=0.1)
    cli("report", folder)
    cli("evaluate", folder)


def test_a_cohort_that_was_begun_in_format_1_resumes(tmp_path):
    """The inputs are empty, so the first run can only come from its file. That release gave it this name."""
    (tmp_path / "out/runs").mkdir(parents=True)
    shutil.copy(FIXTURES / "format-1/results.h5", tmp_path / "out/runs/run.dd0fbf75f8650270.h5")
    for name in ("run.mzML", "ids.tsv"):
        (tmp_path / name).touch()
        os.utime(tmp_path / name, (1_700_000_000, 1_700_000_000))
    cli("simulate", "--ions", 200, "--minutes", 1, "-o", tmp_path / "new")
    (tmp_path / "new/run.mzML").rename(tmp_path / "second.mzML")
    (tmp_path / "sheet.csv").write_text(
        "run,ids,light,heavy\nrun.mzML,ids.tsv,a,b\nsecond.mzML,new/ids.tsv,b,a"
    )
    assert (
        "1 quantified, 1 already done" in cli("cohort", tmp_path / "sheet.csv", "-o", tmp_path / "out").stdout
    )
    merged, expected = o18jax.read_estimates(tmp_path / "out"), read_tsv(FIXTURES / "format-1/ions.tsv")
    np.testing.assert_allclose(merged["ratio"][merged["run"] == "run"], expected.ratio, rtol=1e-6)
    assert set(merged.to_pandas("proteins").query("status == 'ok'")["sample"]) == {"run", "second"}


def newer(file):
    file.attrs["format_version"] = FORMAT_VERSION + 1


def huge(file):
    file["clusters/spectra/height"].resize(10**10, axis=0)


def linked(file):
    file["clusters/ions/more"] = h5py.ExternalLink("other.h5", "/")


@pytest.mark.parametrize(
    ("spoil", "cause"), [(newer, "Upgrade"), (huge, "far more data"), (linked, "outside")]
)
def test_strange_files_are_refused(tmp_path, spoil, cause):
    path = shutil.copy(FIXTURES / "format-1/clusters.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        spoil(file)
    with pytest.raises(o18jax.InputError, match=cause):
        o18jax.read_clusters(path)


def test_a_truncated_file_and_the_wrong_kind_are_refused(tmp_path):
    (tmp_path / "cut.h5").write_bytes((FIXTURES / "format-1/clusters.h5").read_bytes()[:9000])
    with pytest.raises(o18jax.InputError, match="truncated"):
        o18jax.read_clusters(tmp_path / "cut.h5")
    with pytest.raises(o18jax.InputError, match="o18jax fit"):
        o18jax.read_estimates(FIXTURES / "format-1/clusters.h5")


def test_text_survives_parts_that_are_ever_longer(tmp_path):
    names = ["", "a", "\xe9" * 4, "b" * 9, "c" * 64, "\xe9" * 33, "d"]
    with create_store(tmp_path / "r.h5", "results") as store:
        for number, name in enumerate(names):
            store.append("table", {"name": np.array([name] * 3, object), "after": np.full(3, number)})
            table = store.table("table")
            assert list(table) == ["name", "after"]
            assert table["name"].tolist() == np.repeat(names[: number + 1], 3).tolist()


def test_a_table_reads_whole_while_it_grows(tmp_path):
    random, parts = np.random.default_rng(0), []
    with create_store(tmp_path / "r.h5", "results") as store:
        for rows, width, lacking in (
            (900, 3, ""),
            (7, 3, "count"),
            (2000, 3, "height"),
            (1, 3, ""),
            (50, 5, ""),
        ):
            part = {"height": random.random((rows, width)), "count": random.integers(9, size=rows)}
            parts.append({name: column for name, column in part.items() if name != lacking})
            store.append("table", parts[-1])
            np.testing.assert_equal(store.table("table"), concatenate_tables(parts))


@pytest.mark.parametrize(
    ("layout", "direct"),
    [
        ({"chunks": (7, 3)}, True),
        ({"chunks": (7, 3), "dtype": ">f4"}, True),
        ({"chunks": (7, 2)}, False),
        ({"chunks": (7, 3), "compression": "gzip"}, False),
        ({"chunks": (7, 3), "shuffle": True}, False),
        ({}, False),
    ],
)
def test_a_column_reads_alike_however_it_is_laid_out(tmp_path, layout, direct):
    values = np.arange(90.0).reshape(30, 3)
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file.create_dataset("whole", data=values, **layout)
        file.create_dataset("holed", values.shape, fillvalue=-1, **{"dtype": float} | layout)[20:] = values[
            20:
        ]
    with h5py.File(tmp_path / "c.h5") as file:
        assert (PlainChunks.of(file["whole"], descriptor_of(file)) is not None) == direct
        for name, rows in product(
            file, (slice(None), slice(5, 22), slice(28, 99), slice(9, 9), slice(40, 50))
        ):
            np.testing.assert_array_equal(
                StoredColumn(file, name, descriptor_of(file)).read(rows), file[name][rows]
            )


def test_a_file_that_is_cut_short_while_it_is_open_is_not_misread(tmp_path):
    o18jax.write_clusters(o18jax.Clusters.from_dense(np.ones((500, 12, 10)), mass=1000), tmp_path / "c.h5")
    with open_store(tmp_path / "c.h5", "clusters") as store:
        store.clusters()
        os.truncate(tmp_path / "c.h5", 200_000)
        with pytest.raises(o18jax.InputError, match="damaged"):
            store.clusters()
