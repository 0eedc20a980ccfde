"""Files that a user edited or rewrote with h5py are read as the manual describes them."""

import gzip
import json
import shutil

import h5py
import numpy as np
import pytest

import o18jax
from o18jax.data.estimates import IonEstimates
from o18jax.formats.hdf5 import create_store, open_store, stored_kind, verify_results

PER_CLUSTER = ("clusters/ions", "clusters/spectra_index", "clusters/elution_index")
PER_ION = (*PER_CLUSTER, "ions", "likelihood", "details")
COUNT = 12


@pytest.fixture(scope="module")
def estimates(small_estimates):
    few = small_estimates.take(np.arange(COUNT))
    per_spectrum = {"light": np.arange(len(few.clusters.heights), dtype=float)}
    fields = (few.ions, few.clusters, few.settings, few.likelihood, few.details)
    return IonEstimates(*fields, per_spectrum, few.calibration)


@pytest.fixture(scope="module")
def original(estimates, tmp_path_factory):
    with create_store(path := tmp_path_factory.mktemp("original") / "results.h5", "results") as store:
        store.append_estimates(estimates)
    return path


@pytest.fixture
def path(original, tmp_path):
    return shutil.copy(original, tmp_path / "edited.h5")


def put(path, name, values):
    """Replaces a dataset or a group, or with None removes it."""
    with h5py.File(path, "r+") as file:
        earlier = file.pop(name)[()] if callable(values) else file.pop(name, None)
        if values is not None:
            file[name] = values(earlier) if callable(values) else values


def keep_rows(path, tables, rows):
    with h5py.File(path, "r+") as file:
        for group in (file[name] for name in tables):
            for column in list(group):
                group[column] = group.pop(column)[()][rows]


def assert_same(found, expected):
    np.testing.assert_equal(found.clusters.ions, expected.clusters.ions)
    for name in ("spectra", "elution"):
        np.testing.assert_equal(vars(getattr(found.clusters, name)), vars(getattr(expected.clusters, name)))
    for name in ("ions", "details", "spectrum_fits", "likelihood"):
        np.testing.assert_equal(getattr(found, name), getattr(expected, name))


@pytest.mark.parametrize("rows", [[0, 2, 3, 11], range(COUNT - 1, -1, -1), [5, 5, 1, 5], [4, 5, 6], []])
def test_sorted_filtered_and_repeated_ions_keep_their_spectra(path, estimates, rows):
    keep_rows(path, PER_ION, rows := np.array(rows, int))
    with open_store(path, "results") as store:
        assert store.rows("ions") == len(rows)
        assert_same(store.estimates(), estimates.take(rows))
        assert_same(store.estimates(slice(1, 3)), estimates.take(rows[1:3]))


@pytest.mark.parametrize(
    ("tables", "rows", "cause"),
    [
        (PER_CLUSTER, slice(1, None), "ions has 12 rows, but clusters/ions has 11"),
        (PER_CLUSTER, slice(None, None, -1), "in ions, but '11' in clusters/ions"),
        ((*PER_CLUSTER, "ions", "details"), slice(None, None, -1), "in likelihood, but '11' in ions"),
        (("details",), slice(1, None), "details has 11 rows"),
        (("spectrum_fits",), slice(1, None), "spectrum_fits has"),
    ],
)
def test_results_that_do_not_line_up_serve_only_as_clusters(path, tables, rows, cause):
    keep_rows(path, tables, rows)
    with pytest.raises(o18jax.InputError, match=cause):
        o18jax.read_estimates(path)
    assert len(o18jax.read_clusters(path)) in (COUNT, COUNT - 1)


def as_other_types(values):
    if values.dtype.kind == "S":
        return np.array(values.tolist(), h5py.string_dtype())
    return values.astype({"b": "i1", "i": ">f4"}.get(values.dtype.kind, values.dtype.newbyteorder(">")))


@pytest.mark.parametrize("layout", [{}, {"compression": "lzf", "shuffle": True}])
def test_a_file_reads_alike_in_other_types_and_layouts(original, estimates, tmp_path, layout):
    def copy(name, item):
        if isinstance(item, h5py.Dataset):
            target.create_dataset(name, data=as_other_types(item[...]), **(layout if item.shape else {}))

    with h5py.File(original) as source, h5py.File(tmp_path / "c.h5", "w", userblock_size=2048) as target:
        source.visititems(copy)
        for name in ("/", "calibration/0"):
            for key, value in source[name].attrs.items():
                target[name].attrs[key] = np.array([value], "S" if isinstance(value, str) else float)
    (tmp_path / "c.h5.gz").write_bytes(gzip.compress((tmp_path / "c.h5").read_bytes(), 1))
    for name in ("c.h5", "c.h5.gz"):
        found = o18jax.read_estimates(tmp_path / name)
        assert_same(found, estimates)
        assert stored_kind(tmp_path / name) == "results" and found.settings == estimates.settings
        np.testing.assert_equal(vars(found.calibration["run"]), vars(estimates.calibration["run"]))
        for column, values in estimates.clusters.ions.items():
            assert found.clusters[column].dtype == values.dtype


def test_edits_are_honoured_and_are_no_damage(path):
    with h5py.File(path, "r+") as file:
        file.attrs["settings"] = file.attrs["settings"].replace('"seed": 0', '"seed": 7')
        file.attrs["provenance"] = json.dumps({"notes": ["mine"]})
        file["clusters/spectra/height"][0, 0] = 5
        file["clusters/ions/remark"] = ["checked"] * COUNT
        file["mine/picture"], file["alias"] = np.ones((2, 3, 4)), h5py.SoftLink("/ions")
    put(path, "clusters/ions/run", np.full(COUNT, 7))
    put(path, "clusters/ions/mass", lambda mass: mass.astype("f4"))
    verify_results(path)
    found = o18jax.read_estimates(path)
    assert found.settings.seed == 7 and found.clusters.provenance["notes"] == ["mine"]
    assert found.clusters.heights[0, 0] == 5 and found.clusters["mass"].dtype == float
    assert set(found.clusters["remark"]) == {"checked"} and set(found.clusters["run"]) == {"7"}


@pytest.mark.parametrize("kept", ["sequence", "mass"])
def test_a_sequence_or_a_mass_and_the_heights_are_enough(original, estimates, tmp_path, kept):
    with h5py.File(original) as source, h5py.File(tmp_path / "c.h5", "w") as file:
        file.attrs.update({"format": "o18jax clusters", "format_version": 2})
        for name in (f"ions/{kept}", "spectra/height", "spectra_index/start", "spectra_index/count"):
            file[f"clusters/{name}"] = source[f"clusters/{name}"][()]
    found = o18jax.read_clusters(tmp_path / "c.h5")
    expected = o18jax.Clusters.from_dense(np.ones((COUNT, 1, 1)), **{kept: estimates[kept].tolist()})
    np.testing.assert_equal(found.ions, expected.ions)
    np.testing.assert_equal(found.heights, estimates.clusters.heights)
    with open_store(tmp_path / "c.h5", "clusters") as store:
        assert store.table("clusters/ions", slice(3, 5), ("cluster",))["cluster"].tolist() == ["3", "4"]


@pytest.mark.parametrize(
    ("name", "values", "cause"),
    [
        ("clusters/spectra/height", None, "clusters/spectra/height is missing"),
        ("clusters/spectra/height", np.negative, "row 0 of clusters/spectra/height holds -"),
        ("clusters/spectra/height", lambda height: height + np.inf, "holds inf"),
        ("clusters/spectra/height", lambda height: np.tile(height, 4), "1 to 32 peaks"),
        ("clusters/spectra/height", lambda height: height[:, 0], r"numbers \[row, peak\]"),
        ("clusters/spectra_index", None, "clusters/spectra_index is missing"),
        ("clusters/spectra_index/start", lambda start: start + 1, "counts from 0"),
        ("clusters/spectra_index/count", np.negative, "row 0 of clusters/spectra_index"),
        ("clusters/ions", np.ones(COUNT), "not a group"),
        ("clusters/ions/rt", np.ones(5), "rt has 5 rows"),
        ("clusters/ions/charge", np.full(COUNT, 1000), "at most 100"),
        ("clusters/ions/charge", np.full(COUNT, 2.5), "whole number"),
        ("clusters/ions/charge", ["two"] * COUNT, "charge holds text"),
        ("clusters/ions/mass", np.full(COUNT, 1e9), "mass"),
        ("clusters/ions/contaminant", np.full(COUNT, 2), "0 or 1"),
        ("ions/ratio", None, "ions/ratio is missing"),
        ("ions/status", ["fine"] * COUNT, "one of ok"),
        ("calibration/0/noise", np.ones(2), "noise has the wrong type or shape"),
    ],
)
def test_what_cannot_be_used_is_named(path, name, values, cause):
    put(path, name, values)
    with pytest.raises(o18jax.InputError, match=rf"edited\.h5: .*{cause}"):
        o18jax.read_estimates(path)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("format_version", "two", "format_version is 'two'"),
        ("label", "heavy", "label cannot be"),
        ("settings", '{"modle": "yao"}', "modle"),
        ("provenance", "mine", "not a JSON object"),
        ("provenance", '{"notes": "mine"}', "notes must be a list"),
    ],
)
def test_an_unusable_attribute_is_named(path, name, value, cause):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value
    with pytest.raises(o18jax.InputError, match=rf"edited\.h5: .*{cause}"):
        o18jax.read_estimates(path)
