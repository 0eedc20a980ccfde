"""One absurd cluster costs only its own result."""

import numpy as np
import pytest

from o18jax import Clusters, fit, write_clusters
from tests.support import PEPTIDE, cli, eluting, read_tsv

SHAPE = eluting(1.0, 0.97, 6, 0.003) / 1e6


def with_height(value):
    height = 1e6 * SHAPE
    height[2, 4], height[0, 5] = value, 0
    return height


UNUSABLE = [*map(with_height, (1e14, 1e24, 1e100, 1.7e308)), *(SHAPE * s for s in (1e300, 1e-300, 1e-320, 0))]
ALL_EQUAL = np.full_like(SHAPE, 1e5)
ODD_BUT_USABLE = [with_height(1e-50), with_height(5e-324), 1e24 * SHAPE, 1e-24 * SHAPE]


def ordinary(count):
    return [eluting(2.0 ** (n % 5 - 2), 0.9, 6, 0.01, n, size=1e5 * (1 + n % 7)) for n in range(count)]


def fitted(heights, model, **flags):
    return fit(Clusters.from_dense(heights, sequence=PEPTIDE), model, **flags)


@pytest.mark.parametrize("model", ["yao", "nnls", "bilinear", "markov", "mixed", "bayes", "robust"])
def test_absurd_clusters_get_a_status_and_harm_no_other(model):
    found, alone = fitted(ordinary(2) + UNUSABLE, model), fitted(ordinary(2), model)
    assert list(found["status"]) == [*alone["status"], *["not_found"] * len(UNUSABLE)]
    for column in ("ratio", "ratio_low", "ratio_high"):
        np.testing.assert_allclose(found[column][:2], alone[column], rtol=1e-9, equal_nan=False)


@pytest.mark.parametrize("model", ["nnls", "markov", "robust"])
def test_equal_heights_are_no_isotope_pattern(model):
    assert fitted([ALL_EQUAL], model)["status"][0] == "poor_fit"


def test_an_absurd_cluster_does_not_move_the_calibration():
    alone = fitted(ordinary(60), "robust")
    found = fitted(ordinary(60) + UNUSABLE + ODD_BUT_USABLE[2:], "robust")
    assert found.calibration[""].clusters == 60
    for column in ("ratio", "ratio_low", "ratio_high"):
        np.testing.assert_allclose(found[column][:60], alone[column], rtol=1e-6, equal_nan=False)
    np.testing.assert_allclose(found["ratio"][-2:], 1, rtol=0.1)


def test_a_vanishing_height_is_not_taken_for_the_detection_limit_of_the_run():
    complete = [np.maximum(height, 1.0) for height in ordinary(60)]
    alone, found = fitted(complete, "robust"), fitted([*complete, with_height(1e-50)], "robust")
    np.testing.assert_allclose(found["ratio_high"][:60], alone["ratio_high"], rtol=1e-6, equal_nan=False)


def test_a_job_with_absurd_clusters_runs_to_its_report(tmp_path):
    heights = ordinary(3) + UNUSABLE + [ALL_EQUAL] + ODD_BUT_USABLE
    proteins = ["sound"] * 3 + [f"P{number}" for number in range(len(heights) - 3)]
    sequences = [PEPTIDE] * 3 + [PEPTIDE[:n] + "G" + PEPTIDE[n:] for n in range(9)]
    sequences += [PEPTIDE[:n] + "S" + PEPTIDE[n:] for n in range(len(heights) - len(sequences))]
    for name, count in (("all", len(heights)), ("alone", 3)):
        clusters = Clusters.from_dense(heights[:count], sequence=sequences[:count], protein=proteins[:count])
        write_clusters(clusters, tmp_path / f"{name}.h5")
        cli("fit", tmp_path / f"{name}.h5", "--model", "bilinear", "-o", tmp_path / name)
    found, alone = (
        read_tsv(tmp_path / name / "proteins.tsv").set_index("protein") for name in ("all", "alone")
    )
    assert found["ratio"]["sound"] == pytest.approx(alone["ratio"]["sound"])
    assert (tmp_path / "all" / "report.html").exists()
