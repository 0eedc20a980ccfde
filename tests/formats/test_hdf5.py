import json
import os
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pandas as pd
import pytest

import o18jax
from o18jax.data.tables import concatenate_tables, take_rows
from o18jax.formats.hdf5 import columns, create_store, open_store, stored_kind, verify_results
from o18jax.formats.hdf5.layout import FORMAT_VERSION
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
        assert file.attrs["format"] == "o18jax results" and file["calibration/0"].attrs["run"] == "run"
        assert file["calibration/0/purity"][()] == small_estimates.calibration["run"].purity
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


def test_a_few_very_long_cells_leave_the_file_small(tmp_path):
    names = np.array([f"P{number}" for number in range(5000)], object)
    names[[3, 40, 4000]] = "Q;" * 1000, "\xe9" * 500_000, "\xe9" * 500_000
    clusters = o18jax.Clusters.from_dense(np.ones((5000, 1, 1)), mass=1000)
    o18jax.write_clusters(replace(clusters, ions=clusters.ions | {"protein": names}), tmp_path / "c.h5")
    assert o18jax.read_clusters(tmp_path / "c.h5")["protein"].tolist() == names.tolist()
    assert (tmp_path / "c.h5").stat().st_size < 1_000_000
    with h5py.File(tmp_path / "c.h5", "r+") as file:
        cells = file["clusters/ions/protein"].asstr()
        assert cells[3] == names[3] and file[cells[40]][()].tobytes().decode() == names[40]
        del file["long_text"]
    with pytest.raises(o18jax.InputError, match="Copy the group long_text"):
        o18jax.read_clusters(tmp_path / "c.h5")


def test_a_column_gives_any_rows_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr(columns, "_PIECE_BYTES", 100)
    table = {"height": np.arange(90.0).reshape(30, 3), "name": np.arange(30).astype(str).astype(object)}
    with create_store(tmp_path / "r.h5", "results") as store:
        for part in (slice(10), slice(10, None)):
            store.append("table", take_rows(table, part))
        for rows in (slice(5, 22), slice(28, 99), slice(9, 9), slice(40, 50), np.array([29, 0, 13, 0, 12])):
            np.testing.assert_equal(store.table("table", rows), take_rows(table, rows))


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_tells_its_kind_and_version(version):
    folder = FIXTURES / f"format-{version}"
    kinds = [stored_kind(folder / name) for name in ("results.h5", "clusters.h5", "ions.tsv", "absent", ".")]
    assert kinds == ["results", "clusters", None, None, None]
    verify_results(folder / "results.h5")
    with open_store(folder / "results.h5", "results") as store:
        assert store.format_version == version


def test_a_file_that_is_cut_short_while_it_is_open_is_not_misread(tmp_path):
    o18jax.write_clusters(o18jax.Clusters.from_dense(np.ones((500, 12, 10)), mass=1000), tmp_path / "c.h5")
    with open_store(tmp_path / "c.h5", "clusters") as store:
        store.clusters()
        os.truncate(tmp_path / "c.h5", 200_000)
        with pytest.raises(o18jax.InputError, match="damaged"):
            store.clusters()


def test_a_file_that_the_caller_has_open_is_not_called_damaged():
    with h5py.File(path := FIXTURES / "format-3/clusters.h5") as file:
        assert len(o18jax.read_clusters(path)) == len(file["clusters/ions/mass"])
