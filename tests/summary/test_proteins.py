"""Peptides and proteins, from planted ions."""

import numpy as np
import pytest
from scipy import integrate, special, stats

from benchmarks.cohorts import back_exchange
from o18jax import Clusters, fit
from o18jax.data.likelihood import RatioLikelihood
from o18jax.simulation.mixture import Mixture
from o18jax.summary.combining import combine
from o18jax.summary.groups import infer_groups
from o18jax.summary.members import Members
from o18jax.summary.proteins import fit_proteins, median_shift
from o18jax.summary.spread import OUTLIER_CHANCE, SCALES, Spread
from tests.support import PEPTIDE, covered, eluting

# They have one formula, and so one isotope pattern.
ISOMERS = [PEPTIDE[turn:-1] + PEPTIDE[:turn] + "K" for turn in range(9)] + ["VLNELTEFAK", "NVLELTEFAK"]


def protein_of(heights, model="robust"):
    found = fit(
        Clusters.from_dense(heights, sequence=ISOMERS[: len(heights)], protein="P"), model, purity=0.95
    )
    [protein] = found.to_pandas("proteins").itertuples()
    return protein, list(found["status"])


def peptides(protein, ratio, low, high, status="ok"):
    """An open end is NaN."""
    columns = {"ratio": ratio, "ratio_low": low, "ratio_high": high, "light": 1.0, "heavy": ratio}
    table = {name: np.broadcast_to(np.array(values, float), len(protein)) for name, values in columns.items()}
    for name, values in {"sample": "s", "protein_group": protein, "status": status}.items():
        table[name] = np.broadcast_to(np.array(values, object), len(protein))
    table["log2_ratio_se"] = np.log2(table["ratio_high"] / table["ratio_low"]) / 3.92
    table |= {"heavy_fraction": 1 - 1 / (1 + table["ratio"]), "contaminant": np.zeros(len(protein), bool)}
    return Members(table, RatioLikelihood.from_table(table))


@pytest.mark.parametrize(
    ("means", "sds"),
    [
        ([0.3, 0.31, 0.28], [0.002, 0.01, 0.03]),
        ([0.5, 0.8], [0.003, 0.002]),
        ([1, 0.99, 0.5], [0.01, 0.02, 0.02]),
    ],
)
def test_the_posterior_is_that_of_plain_quadrature(means, sds):
    t, spread, product = np.linspace(-14, 14, 28_001), 0.04, 1
    offset = t[12_000:16_001]
    kernel = (
        np.array([0.8, 0.16, 0.04]) @ stats.norm.pdf(offset, 0, SCALES[:, None] * spread * np.log(2)) * 0.001
    )
    for mean, sd in zip(means, sds, strict=True):
        own = stats.truncnorm.pdf(special.expit(t), -mean / sd, (1 - mean) / sd, mean, sd)
        product *= OUTLIER_CHANCE + (1 - OUTLIER_CHANCE) * np.convolve(
            np.pad(own, 2000, "edge"), kernel, "valid"
        )
    mass = integrate.cumulative_trapezoid(
        stats.logistic.pdf(t) * (product - OUTLIER_CHANCE ** len(means)), initial=0
    )
    low, median, high = np.interp([0.025, 0.5, 0.975], mass / mass[-1], t)

    count = len(means)
    members = RatioLikelihood(np.ones((count, 1)), np.c_[means], np.c_[sds], np.zeros(count))
    found = combine(members, np.zeros(count, int), Spread(np.full(count, spread), np.full(count, 0.2)))
    assert np.log(found.ratio_low[0]) == pytest.approx(low, abs=0.03 * (high - low))
    if means[0] < 1:
        assert np.log(found.ratio_high[0]) == pytest.approx(high, abs=0.03 * (high - low))
    if count > 2:  # between two equal peaks, the median may lie anywhere
        assert np.log(found.ratio[0]) == pytest.approx(median, abs=0.03 * (high - low))


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_charge_states_are_combined(model):
    heights = [eluting(2.0, noise=0.02, seed=seed, size=size) for seed, size in enumerate((1e6, 3e5, 1e6))]
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE, charge=[2, 3, 4]), model)
    [peptide] = found.to_pandas("peptides").itertuples()
    assert (peptide.ions, peptide.spectra) == (3, 30)
    assert peptide.ratio_low < 2 < peptide.ratio_high
    assert peptide.log2_ratio_se < np.median(found["log2_ratio_se"])
    assert peptide.light == pytest.approx(found["light"].sum(), rel=0.02)


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_two_ions_that_disagree_give_a_wide_interval(model):
    heights = [eluting(ratio, noise=0.005) for ratio in (1.0, 4.0)]
    [peptide] = (
        fit(Clusters.from_dense(heights, sequence=PEPTIDE, charge=[2, 3]), model)
        .to_pandas("peptides")
        .itertuples()
    )
    assert peptide.status == "imprecise" and peptide.ratio_low < 1.1 and peptide.ratio_high > 3.6


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_strong_one_channel_ions_are_not_overruled_by_a_weak_one(model):
    strong = [eluting(1e6, 0.9, 10, 3.0, seed, size=1) for seed in range(3)]
    protein, statuses = protein_of([*strong, eluting(1.0, 0.9, 10, 0.03, size=5e3)], model)
    assert statuses == ["heavy_only"] * 3 + ["ok"]
    assert (protein.status, protein.outliers) == ("heavy_only", 1) and protein.ratio_low > 20


def test_ten_imprecise_peptides_give_a_ratio_together():
    found = fit_proteins(peptides(["P"] * 10, 16, 9, 50, "imprecise"))
    assert found["status"][0] == "ok" and found["ratio"][0] == pytest.approx(16, rel=0.1)


def test_ten_bounds_outweigh_one_ratio():
    ends = [1] + [np.inf] * 10, [0.95] + [32] * 10, [1.05] + [np.nan] * 10
    members = peptides(["P"] * 11, *ends, ["ok"] + ["heavy_only"] * 10)
    members.table["heavy"] = np.ones(11)
    [found] = zip(
        *(fit_proteins(members)[name] for name in ("status", "ratio_low", "outliers", "bounds")), strict=True
    )
    assert found[0] == "heavy_only" and 32 < found[1] < 200 and found[2:] == (1, 10)


def test_a_protein_resists_an_outlier():
    ratio = 2 ** np.array([1.0, 1.05, 0.95, 1.0, -3])
    found = fit_proteins(peptides(["A"] * 5, ratio, ratio / 1.07, ratio * 1.07))
    assert (found["log2_ratio"][0], found["outliers"][0]) == (pytest.approx(1, abs=0.03), 1)


def test_protein_intervals_allow_for_the_spread_between_peptides():
    random = np.random.default_rng(0)
    names = np.repeat(np.arange(1000), random.integers(1, 8, 1000)).astype(str)
    ratio = 2 ** random.normal(0, 0.2, len(names))
    assert 0.93 < covered(fit_proteins(peptides(names, ratio, ratio / 1.07, ratio * 1.07)), 1) < 0.99


def test_label_that_is_lost_between_injections_biases_no_peptide():
    found = back_exchange(Mixture(ions=900, identified=0.6, minutes=4), seed=10)
    assert found["ok"] > 0.85 and abs(found["bias"]) <= 0.025 and found["coverage"] >= 0.92


def test_changed_proteins_do_not_drag_the_normalisation_and_one_protein_gives_none():
    values = np.random.default_rng(0).normal(0.4, 0.15, 2000) + (np.arange(2000) < 400)
    assert median_shift({"log2_ratio": values, "status": np.full(2000, "ok")}) == pytest.approx(
        0.4, abs=0.015
    )
    assert median_shift({"log2_ratio": values[:1], "status": np.full(1, "ok")}) is None


@pytest.mark.parametrize(
    ("proteins", "groups"),
    [
        (["A", "A;B", "A;B;C"], ["A", "A", "A"]),
        (["B;A", "A;B"], ["A;B", "A;B"]),
        (["A", "B", "A;B", ""], ["A", "B", "", ""]),
        (["A", "A;M", "A;M", "B;M", "B;M", "B"], ["A", "A", "A", "B", "B", "B"]),
        (["A", "A", "A;CON__B", "CON__C"], ["A", "A", "", "CON__C"]),
    ],
)
def test_groups_are_the_fewest_that_explain_the_peptides(proteins, groups):
    table = {"sequence": np.array(ISOMERS[: len(proteins)], object), "protein": np.array(proteins, object)}
    table["contaminant"] = np.zeros(len(proteins), bool)
    assert list(infer_groups([table]).columns(table)["protein_group"]) == groups


def test_contaminants_are_known_by_their_flag_or_their_prefix():
    marked = [
        "P1",
        "CON__P02769",
        "contam_sp|P00761|TRYP_PIG",
        "sp|Cont_P00761|TRYP_PIG",
        "CONTAMINANT_x",
        "cRAP001",
    ]
    proteins = [*marked, "sp|Q12860|CNTN1_HUMAN", "contig_12", "Contactin"]
    table = {"sequence": np.array(ISOMERS[:9], object), "protein": np.array(proteins, object)}
    table["contaminant"] = np.arange(9) == 0
    assert list(infer_groups([table]).columns(table)["contaminant"]) == [True] * 6 + [False] * 3
