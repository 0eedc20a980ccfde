"""Every model on the labels that are made in one step."""

import numpy as np
import pytest

from o18jax import Clusters, InputError, fit
from tests.support import PEPTIDE, natural_pattern, over_elution

PURITY = 0.92
MODELS = ["robust", "nnls", "bilinear", "markov"]
GLYCOPEPTIDE = "LVN(Deamidated)ETEFAK"


def shifted(pattern, *incorporations):
    for share in incorporations:
        pattern = np.convolve(pattern, [1 - share, 0, share])[: len(pattern)]
    return pattern


def fitted(shapes, sequences, label, model, **flags):
    heights = [over_elution(shape, 6, 0.003, seed) for seed, shape in enumerate(shapes)]
    sequences = [sequence.replace("(", "[").replace(")", "]") for sequence in sequences]
    return fit(Clusters.from_dense(heights, sequence=sequences, label=label), model, purity=PURITY, **flags)


@pytest.mark.parametrize("model", MODELS)
def test_the_oxidised_share_is_the_mean_of_a_peptides_methionines(model):
    planted = {
        "LVM(Oxidation)ELTEFAK": [0.02],
        "LVM(Oxidation)ELM(Oxidation)EFAK": [0.15, 0.15] if model == "markov" else [0.05, 0.25],
        "AVM(Oxidation)ELTEFAK": [0.5],
        "GVM(Oxidation)ELTEFAK": [0.0],
        PEPTIDE: [],
    }
    shapes = [
        shifted(natural_pattern(name), *(PURITY * (1 - s) for s in own)) for name, own in planted.items()
    ]
    found = fitted(shapes, planted, "methionine", model)
    assert list(found["status"]) == ["ok"] * 4 + ["no_site"]
    np.testing.assert_allclose(found["oxidised"], [0.02, 0.15, 0.5, 0, np.nan], atol=0.008)
    assert found["oxidised_low"][0] < found["oxidised"][0] < found["oxidised_high"][0] < 0.05
    np.testing.assert_array_equal(found.table("peptides")["oxidised"], found["oxidised"])


@pytest.mark.parametrize("model", [*MODELS, "mixed"])
def test_glycosite_ratios_are_corrected_for_the_overlap_and_the_impurity(model):
    ratios, pattern = [0.1, 1.0, 8.0], natural_pattern(GLYCOPEPTIDE, 8)
    shapes = [pattern + ratio * shifted(pattern, PURITY) for ratio in ratios]
    found = fitted(shapes, [GLYCOPEPTIDE] * 3, "glycosite", model)
    assert set(found["status"]) == {"ok"}
    np.testing.assert_allclose(found["ratio"], ratios, rtol=0.04)
    np.testing.assert_allclose(found["incorporation"], PURITY)


@pytest.mark.parametrize("model", MODELS)
def test_joined_labels_give_each_peptide_its_own_sites(model):
    planted = {
        GLYCOPEPTIDE: (PURITY, 0.8, 0.8),
        PEPTIDE: (0.8, 0.8),
        GLYCOPEPTIDE[:-1]: (PURITY,),
        "LVELTEFA": (),
    }
    patterns = {name: natural_pattern(name, 12) for name in planted}
    shapes = [patterns[name] + 3 * shifted(patterns[name], *sites) for name, sites in planted.items()]
    for shape in shapes[1:]:
        shape[10:] = np.nan  # only the glycopeptide's last peaks are read
    found = fitted(shapes, planted, "c-terminus+glycosite", model)
    assert list(found["status"]) == ["ok"] * 3 + ["no_site"]
    np.testing.assert_allclose(found["ratio"], [3, 3, 3, np.nan], rtol=0.04)
    np.testing.assert_allclose(found["incorporation"][:2], 0.8, atol=0.03)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"label": "methionine"}, "needs --purity.*o18jax purity"),
        ({"label": "glycosite", "purity": 0.9, "model": "yao"}, "peaks 0, 2 and 4"),
        ({"label": "glycosite", "purity": 0.9, "model": "bayes"}, "exchange chain"),
        ({"label": "methionine", "purity": 0.9, "model": "mixed"}, "share of sites"),
    ],
)
def test_what_cannot_be_fitted_is_refused_with_the_reason(flags, cause):
    with pytest.raises(InputError, match=cause):
        fit(Clusters.from_dense(np.ones((1, 1, 8)), mass=1000), **flags)
