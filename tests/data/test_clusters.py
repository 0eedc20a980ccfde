import numpy as np
import pytest

from o18jax import Clusters, InputError


@pytest.mark.parametrize(
    ("heights", "given", "cause"),
    [
        (np.ones((2, 3)), {"mass": 1000}, "shape"),
        (-np.ones((1, 1, 5)), {"mass": 1000}, "negative"),
        ([[[1, 2], [1]]], {"mass": 1000}, "regular"),
        (np.ones((2, 1, 5)), {}, "needs a sequence or a neutral mass"),
        (np.ones((2, 1, 5)), {"mass": [1, 2, 3]}, "each of the 2"),
        (np.ones((1, 1, 5)), {"sequence": "PEXK"}, "PEXK"),
        (np.ones((1, 1, 5)), {"sequence": "G" * 301}, "1 to 300 residues"),
        (np.ones((1, 1, 5)), {"sequence": "W" * 290}, "50,000 Da"),
        (np.ones((1, 1, 33)), {"mass": 1000}, "1 to 32 peaks"),
        *((np.ones((1, 1, 5)), {"mass": 900, "charge": z}, "whole") for z in (101, -101, 2.5, np.inf, "two")),
    ],
)
def test_bad_arrays_are_refused(heights, given, cause):
    with pytest.raises(InputError, match=cause):
        Clusters.from_dense(heights, **given)


def test_unmeasured_spectra_are_dropped_and_the_caller_keeps_its_array():
    heights = np.arange(24.0).reshape(2, 3, 4)
    heights[0, 1] = np.nan
    clusters = Clusters.from_dense(heights, mass=1000)
    heights[:] = 0
    assert clusters.spectra.counts.tolist() == [2, 3]
    assert clusters.take(np.array([1, 0])).heights[:, 0].tolist() == [12, 16, 20, 0, 8]


def test_clusters_of_different_widths_join_with_unknown_heights():
    joined = Clusters.concatenate([Clusters.from_dense(np.ones((1, 1, n)), mass=900) for n in (2, 3)])
    np.testing.assert_array_equal(joined.heights, [[1, 1, np.nan], [1, 1, 1]])


@pytest.mark.parametrize("rows", [[], [4], [7, 0, 3, 5], [8, 7, 6, 5, 4, 3, 2, 1, 0]])
def test_gathering_is_joining_and_taking(rows):
    random = np.random.default_rng(0)
    heights = [random.random((3, spectra, peaks)) for spectra, peaks in ((2, 5), (0, 5), (4, 7))]
    parts = [Clusters.from_dense(height, mass=random.uniform(900, 999, 3)) for height in heights]
    parts[0].spectra.rows["time"] = np.arange(6.0)
    found, expected = (
        Clusters.gather(parts, np.array(rows, int)),
        Clusters.concatenate(parts).take(np.array(rows, int)),
    )
    np.testing.assert_equal((found.ions, vars(found.spectra)), (expected.ions, vars(expected.spectra)))
