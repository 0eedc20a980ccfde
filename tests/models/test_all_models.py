"""What holds whichever model is chosen."""

import numpy as np
import pytest

from o18jax import Clusters, fit
from tests.support import PEPTIDE, eluting

INDEPENDENT = ["yao", "nnls", "bilinear", "markov", "mixed", "bayes"]
RATIOS = np.array([0.2, 1.0, 5.0])


def good(incorporation=0.97):
    return np.array([eluting(ratio, incorporation, 6, 0.003, seed) for seed, ratio in enumerate(RATIOS)])


def fitted(heights, model, sequence=PEPTIDE, **flags):
    return fit(Clusters.from_dense(heights, sequence=sequence), model, **flags)


@pytest.mark.parametrize("model", [*INDEPENDENT, "robust"])
def test_planted_ratios_and_amounts_are_found(model):
    found = fitted(good(), model)
    assert list(found["status"]) == ["ok"] * 3
    np.testing.assert_allclose(found["ratio"], RATIOS, rtol=0.04)
    np.testing.assert_allclose(found["incorporation"], 0.97, atol=0.04)
    np.testing.assert_allclose(found["light"] + found["heavy"], good().sum(axis=(1, 2)), rtol=0.04)
    assert ((found["ratio_low"] < found["ratio"]) & (found["ratio"] < found["ratio_high"])).all()


@pytest.mark.parametrize("model", INDEPENDENT)
def test_neither_company_nor_padding_changes_a_result(model):
    padded = np.pad(good(), ((0, 0), (1, 30), (0, 0)), constant_values=np.nan)
    together, alone = fitted(padded, model), fitted(good()[2:], model)
    for column in ("ratio", "ratio_low", "light"):
        assert together[column][2] == pytest.approx(alone[column][0], rel=1e-9)


@pytest.mark.parametrize("model", [*INDEPENDENT, "robust"])
def test_hopeless_clusters_get_a_status_and_harm_no_other(model):
    hopeless = np.zeros((4, 6, 10))
    hopeless[0], hopeless[2, :, 0], hopeless[3] = np.nan, 1e5, np.nan
    hopeless[3, 0, 0] = 1e5
    found = fitted(np.concatenate([hopeless, good()]), model)
    assert list(found["status"]) == ["not_found"] * 4 + ["ok"] * 3
    assert np.isnan(found["ratio"][:4]).all()
    tolerance = 0.01 if model == "robust" else 1e-9  # it learns from the company
    np.testing.assert_allclose(found["ratio"][4:], fitted(good(), model)["ratio"], rtol=tolerance)


@pytest.mark.parametrize("model", [*INDEPENDENT, "robust"])
def test_no_clusters_give_no_rows(model):
    found = fitted(np.zeros((0, 6, 10)), model)
    assert found.to_pandas().shape[0] == found.to_pandas("proteins").shape[0] == 0


@pytest.mark.parametrize("model", ["nnls", "bilinear", "markov", "robust"])
def test_poor_labelling_is_corrected_or_named(model):
    found = fitted([eluting(2.0, incorporation, 6, 0.001) for incorporation in (0.6, 0.2)], model)
    assert found["ratio"][0] == pytest.approx(2, rel=0.06)
    assert list(found["status"]) == ["ok", "low_incorporation"]


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_one_channel_has_one_bound(model):
    found = fitted([eluting(0, 0.9, 6, 0.003), eluting(1e6, 0.9, 6, 3.0, size=1)], model, purity=0.95)
    assert list(found["status"]) == ["light_only", "heavy_only"]
    assert found["ratio_high"][0] < 0.1 and found["ratio_low"][1] > 10
    assert np.isnan([found["ratio_low"][0], found["ratio_high"][1]]).all()


def test_the_enzyme_decides_which_ends_can_be_labelled():
    sequences = ["LVNELTEFAE", "LVNELTEFAK", "LVNELTEFAK-[Amidated]"]
    assert list(fitted(good(), "yao", sequences)["status"]) == ["c_terminal", "ok", "c_terminal"]
    assert list(fitted(good(), "yao", sequences, enzyme="glu-c")["status"]) == [
        "ok",
        "c_terminal",
        "c_terminal",
    ]
