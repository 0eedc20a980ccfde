"""A damaged file gives the right tables or one clear line."""

import shutil
from dataclasses import asdict

import h5py
import numpy as np
import pytest

import o18jax
from o18jax.formats import scratch
from o18jax.formats.hdf5 import create_store, open_store, verify_results
from o18jax.formats.hdf5.layout import FORMAT_VERSION
from tests.support import ROOT

RESULTS = ROOT / "tests" / "fixtures" / f"format-{FORMAT_VERSION}" / "results.h5"


def zeroed(content, start, size):
    return content[:start] + bytes(len(content[start : start + size])) + content[start + size :]


def flipped(content, start, bit):
    return content[:start] + bytes([content[start] ^ 1 << bit]) + content[start + 1 :]


def damaged_copies(content, rounds, seed):
    """Four kinds of damage in each round. They hit bytes that are not zero, as padding mostly is."""
    random, used = np.random.default_rng(seed), np.flatnonzero(np.frombuffer(content, np.uint8))
    for small, large, byte, end in random.choice(used, (rounds, 4)):
        yield zeroed(content, small - small % 512, 512)
        yield zeroed(content, large - large % 4096, 4096)
        yield flipped(content, byte, random.integers(8))
        yield content[:end]


def everything_in(path):
    found = o18jax.read_estimates(path)
    clusters = found.clusters
    return [
        [found.ions, found.details, found.likelihood._asdict(), found.summaries, asdict(found.settings)],
        [clusters.ions, vars(clusters.spectra), vars(clusters.elution), clusters.provenance, clusters.label],
        {run: asdict(calibration) for run, calibration in found.calibration.items()},
    ]


def is_refused(path, expected):
    """Fails unless the file reads as expected, or is refused in one line that names it."""
    try:
        found = everything_in(path)
    except o18jax.InputError as error:
        assert str(error).startswith(f"{path}: ") and "\n" not in str(error)
        with pytest.raises(o18jax.InputError):
            verify_results(path)
        return True
    np.testing.assert_equal(found, expected)
    return False


def test_damage_anywhere_gives_the_right_tables_or_one_line(tmp_path):
    path, expected, refused = tmp_path / "results.h5", everything_in(RESULTS), 0
    for content in damaged_copies(RESULTS.read_bytes(), rounds=10, seed=0):
        path.write_bytes(content)
        refused += is_refused(path, expected)
    assert refused > 30


def test_the_heap_of_text_is_not_relied_on(tmp_path):
    content, path = RESULTS.read_bytes(), tmp_path / "results.h5"
    path.write_bytes(content.replace(b'"seed": 0', b'"seed": 1').replace(b"o18jax results", bytes(14)))
    with h5py.File(path) as file:
        assert '"seed": 1' in file.attrs["settings"]
    assert not is_refused(path, everything_in(RESULTS))


def test_every_dataset_has_a_checksum(small_estimates, tmp_path):
    def unchecked(name, item):
        if isinstance(item, h5py.Dataset):
            in_header = item.id.get_create_plist().get_layout() == h5py.h5d.COMPACT
            return name if item.dtype == object or not (item.fletcher32 or in_header) else None
        return None

    with create_store(tmp_path / "results.h5", "results") as store:
        store.append_estimates(small_estimates)
        store.append("names", {"name": np.array(["a" * 100, "b" * 100_000], object)})
    with h5py.File(tmp_path / "results.h5") as file:
        assert file.visititems(unchecked) is None and file.id.get_create_plist().get_version()[0] == 3


def test_a_chunk_that_is_zeroed_with_its_checksum_is_noticed(small_estimates, tmp_path):
    with create_store(path := tmp_path / "results.h5", "results") as store:
        store.append_estimates(small_estimates)
    with h5py.File(path) as file:
        chunk = file["ions/ratio"].id.get_chunk_info(0)
    path.write_bytes(zeroed(path.read_bytes(), chunk.byte_offset, chunk.size))
    with pytest.raises(o18jax.InputError, match="damaged in ions/ratio"):
        verify_results(path)


def test_a_bug_of_the_caller_is_not_blamed_on_the_file():
    with pytest.raises(KeyError), open_store(RESULTS, "results") as store:
        store.table("ions")["absent"]


def test_a_damaged_scratch_file_reads_as_none(tmp_path):
    path, lost = tmp_path / "kept.h5", 0
    tables = {"peaks": {"mz": np.arange(1.0, 2000)}, "notes": {"text": np.array(["a" * 9000, ""], object)}}
    assert scratch.read_tables(path) is None
    scratch.write_tables(path, tables)
    np.testing.assert_equal(scratch.read_tables(path), tables)
    for content in damaged_copies(path.read_bytes(), rounds=10, seed=1):
        path.write_bytes(content)
        if (found := scratch.read_tables(path)) is None:
            lost += 1
        else:
            np.testing.assert_equal(found, tables)
    assert lost > 30
    shutil.copy(RESULTS, path)
    assert scratch.read_tables(path) is None
