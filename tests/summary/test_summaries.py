import numpy as np
import pytest
from scipy import stats

from o18jax import Clusters, fit
from o18jax.summary.comparisons import can_compare, compare, q_values
from o18jax.summary.proteins import fit_proteins, median_shift
from tests.support import PEPTIDE, covered, eluting


def peptides(protein, log2_ratio, status="ok", se=0.05):
    ratio = 2.0 ** np.array(log2_ratio)
    texts = {"sample": "s", "protein": protein, "status": status}
    numbers = {
        "ratio": ratio,
        "ratio_low": ratio,
        "ratio_high": ratio,
        "log2_ratio_se": se,
        "light": 1.0,
        "heavy": ratio,
    }
    return {
        name: np.broadcast_to(np.array(v, object if name in texts else float), ratio.shape)
        for name, v in (texts | numbers).items()
    }


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_charge_states_are_fitted_together(model):
    heights = [eluting(2.0, noise=0.02, seed=seed, size=size) for seed, size in enumerate((1e6, 3e5, 1e6))]
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE, charge=[2, 3, 4]), model)
    [peptide] = found.to_pandas("peptides").itertuples()
    assert (peptide.ions, peptide.spectra) == (3, 30)
    assert peptide.ratio_low < 2 < peptide.ratio_high
    assert peptide.log2_ratio_se < np.median(found["log2_ratio_se"])
    assert peptide.light == pytest.approx(found["light"].sum(), rel=0.02)


def test_a_protein_resists_an_outlier_and_keeps_shared_peptides_apart():
    found = fit_proteins(peptides(["A"] * 5 + ["A;B"], [1.0, 1.05, 0.95, 1.0, -3, 4]))
    assert list(found["protein"]) == ["A", "A;B"]
    np.testing.assert_allclose(found["log2_ratio"], [1, 4], atol=0.03)


def test_one_channel_peptides_count_as_bounds():
    table = peptides(
        ["A", "A", "A", "B", "C"],
        [2, 2.6, 2.6, -4, 2],
        ["ok", "heavy_only", "heavy_only", "light_only", "ok"],
    )
    found = fit_proteins(table)
    assert found["log2_ratio"][0] > found["log2_ratio"][2] + 0.05
    assert (found["status"][1], found["ratio_high"][1], found["bounds"][1]) == ("light_only", 1 / 16, 1)


def test_protein_intervals_allow_for_the_spread_between_peptides():
    random = np.random.default_rng(0)
    names = np.repeat(np.arange(1000), random.integers(1, 8, 1000)).astype(str)
    assert 0.93 < covered(fit_proteins(peptides(names, random.normal(0, 0.2, len(names)))), 1) < 0.99


def test_changed_proteins_do_not_drag_the_normalisation():
    values = np.random.default_rng(0).normal(0.4, 0.15, 2000) + (np.arange(2000) < 400)
    assert median_shift({"log2_ratio": values, "status": np.full(2000, "ok")}) == pytest.approx(
        0.4, abs=0.015
    )


DESIGNS = {
    "swaps": {str(n): ("a", "b")[:: (-1) ** n] for n in range(6)},
    "reference": {str(n): ("ab"[n % 2], "pool") for n in range(8)},
}


@pytest.mark.parametrize("name", DESIGNS)
def test_changes_are_found_and_other_p_values_are_uniform(name):
    design, random, change = DESIGNS[name], np.random.default_rng(0), (np.arange(2000) < 200) * 1.0
    sign = np.array([(heavy == "b") * 1 - (light == "b") for light, heavy in design.values()])
    values = change[:, None] * sign + random.normal(0, 0.2, (2000, len(design)))
    table = {
        "protein": np.repeat([f"{n:04}" for n in range(2000)], len(design)),
        "sample": np.tile(list(design), 2000),
    }
    found = compare(
        table | {"log2_ratio": values.ravel(), "log2_ratio_se": np.full(values.size, 0.05)}, design, "b", "a"
    )
    assert found["log2_ratio"][:200].mean() == pytest.approx(1, abs=0.03)
    assert (found["q"][:200] < 0.05).mean() > 0.9 and np.mean(change[found["q"] < 0.05] == 0) < 0.09
    assert stats.kstest(found["p"][200:], "uniform").pvalue > 0.01


def test_conditions_that_no_mixture_links_cannot_be_compared():
    design = {"1": ("a", "b"), "2": ("c", "d"), "3": ("b", "e")}
    assert can_compare(design, "a", "e") and not can_compare(design, "a", "c")


def test_q_values_leave_out_what_was_not_tested():
    np.testing.assert_allclose(
        q_values(np.array([0.04, np.nan, 0.01, 0.5, 0.03])), [4 / 75, np.nan, 0.04, 0.5, 4 / 75]
    )
