"""Comparisons, from planted protein ratios."""

import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

from benchmarks.cohorts import ABSENT, PLANS, Plan, findings, planted
from o18jax.data.sheet import Channels
from o18jax.summary.comparisons import BOUND_SE, compare
from o18jax.summary.design import Design
from o18jax.summary.moderation import q_values

SWAPS, PAIRS, ONE_SWAP, REFERENCE = PLANS.values()
LIMMA = """
y <- as.matrix(read.table(file("stdin"))); sign <- c(1, -1, 1, -1, 1, -1)
fit <- limma::eBayes(limma::lmFit(y, cbind(change = sign, label = 1)))
p <- fit$p.value[, 1]
write.table(cbind(fit$coefficients, p, p.adjust(p, "BH")), col.names = FALSE, row.names = FALSE)
"""


def compared(ratios, samples, se=0.04):
    """Beyond 32 to 1, only a bound is known."""
    values = np.array(list(ratios.values()))
    side = (values > 5) * 1 - (values < -5)
    observed = {
        "protein": np.tile([f"P{number:05}" for number in range(values.shape[1])], len(ratios)).astype(
            object
        ),
        "sample": np.repeat(list(ratios), values.shape[1]).astype(object),
        "log2_ratio": np.where(
            side, 5 * side + np.random.default_rng(0).normal(0, 0.5, side.shape), values
        ).ravel(),
        "log2_ratio_se": np.where(side, BOUND_SE, se).ravel(),
        "side": side.ravel(),
    }
    return compare(observed, samples, "treated", "control")


@pytest.mark.parametrize("plan", PLANS.values(), ids=PLANS)
def test_the_false_discovery_rate_holds_and_changes_are_found(plan):
    change, ratios = planted(plan, 4000, np.random.default_rng(0))
    tests = compared(ratios, plan.samples)
    found = findings(tests, change)
    assert found["FDR"] < 0.07 and found["twofold found"] > 0.95 and found["as a bound"] == plan.on_off
    assert stats.kstest(tests["p"][change == 0], "uniform").pvalue > 0.01


def test_mixtures_of_the_same_specimens_count_once():
    change, ratios = planted(PAIRS, 2000, np.random.default_rng(0))
    tests = compared(ratios, PAIRS.samples)
    assert set(tests["samples"]) == {3} and set(tests["mixtures"]) == {6}
    unnamed = {sample: Channels(*channels[:2]) for sample, channels in PAIRS.samples.items()}
    assert findings(compared(ratios, unnamed), change)["FDR"] > 0.1 > findings(tests, change)["FDR"]


def test_specimens_may_be_shared_around_a_loop():
    loop = [
        Channels("control", "treated", f"c{n}", f"t{(n + step) % 4}") for n in range(4) for step in (0, 1)
    ]
    plan = Plan(dict(zip("abcdefgh", loop, strict=True)))
    change, ratios = planted(plan, 3000, np.random.default_rng(0))
    assert stats.kstest(compared(ratios, plan.samples)["p"][change == 0], "uniform").pvalue > 0.01


def test_the_label_effect_is_taken_out_or_owned_up_to():
    ratios = planted(ONE_SWAP._replace(label_sd=0), 500, np.random.default_rng(0))[1]
    plain, biased = (
        compared({s: v + bias for s, v in ratios.items()}, ONE_SWAP.samples) for bias in (0, 0.3)
    )
    np.testing.assert_allclose(biased["p"], plain["p"], rtol=1e-6)
    np.testing.assert_allclose(biased["label_effect"] - plain["label_effect"], 0.3)
    forward = dict(list(ONE_SWAP.samples.items())[:5])
    for samples, note in (
        (ONE_SWAP.samples, "taken out"),
        (REFERENCE.samples, "cancels"),
        (forward, "cannot be told"),
    ):
        assert note in Design.of(samples, "treated", "control").describe_label_effect()


def test_a_protein_that_the_swap_missed_gets_a_wider_error():
    change, ratios = planted(ONE_SWAP._replace(label_sd=0.2), 3000, np.random.default_rng(0))
    ratios["mix6"][2000:] = np.nan
    tests = compared(ratios, ONE_SWAP.samples)
    assert not change[2000:].any() and np.mean(tests["p"][2000:] < 0.05) < 0.07


def test_every_untested_protein_gives_its_reason():
    ratios = planted(REFERENCE, 50, np.random.default_rng(0))[1]
    for place, values in enumerate(ratios.values()):
        control = place < 3
        values[:5] = np.nan, 0 if control else np.nan, np.nan if place % 3 else 0, -ABSENT, control * ABSENT
    tests = compared(ratios, REFERENCE.samples)
    assert list(tests["reason"][:5]) == [
        "no sample gives a ratio or a bound",
        "its samples do not link the two conditions",
        "no biological replicate",
        "its bounds do not tell the direction",  # absent from the reference
        "",
    ]
    assert np.array_equal(np.isnan(tests["p"]), tests["reason"] != "")
    assert tests["bound"][4] == "lower" and tests["log2_ratio"][4] > 4 and tests["q"][4] < 0.01


def test_two_equal_values_of_a_lone_protein_keep_their_own_error():
    samples = dict.fromkeys("ab", Channels("control", "treated"))
    assert compared(dict.fromkeys("ab", np.ones(1)), samples, se=0.1)["se"][0] == pytest.approx(
        0.1 / 2**0.5, rel=0.01
    )


def test_a_protein_that_is_never_labelled_is_no_finding():
    ratios = planted(SWAPS._replace(on_off=0), 50, np.random.default_rng(0))[1]
    for values in ratios.values():
        values[0] = -ABSENT
    assert compared(ratios, SWAPS.samples)["reason"][0] == "its bounds do not tell the direction"


@pytest.mark.parametrize("variance_sd", [0.0, 0.5])
def test_plain_values_give_the_moderated_test_of_limma(variance_sd):
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(limma)"]).returncode:
        pytest.skip("limma is not installed")
    random = np.random.default_rng(1)
    values = random.normal(0, 0.2 * random.lognormal(0, variance_sd, 300), (6, 300))
    values[:, :30] += np.c_[[1, -1] * 3]
    values[random.integers(0, 6, 60), np.arange(60)] = np.nan
    text = "\n".join(" ".join(map(str, row)) for row in values.T).replace("nan", "NA")
    said = subprocess.run(
        ["Rscript", "-e", LIMMA], input=text, capture_output=True, text=True, check=True
    ).stdout
    tests = compared(dict(zip(SWAPS.samples, values, strict=True)), SWAPS.samples)
    ours = np.column_stack([tests[name] for name in ("log2_ratio", "label_effect", "p", "q")])
    np.testing.assert_allclose(ours, np.loadtxt(said.splitlines()), rtol=1e-3)


def test_conditions_that_no_mixture_links_cannot_be_compared():
    samples = {"1": Channels("a", "b"), "2": Channels("c", "d"), "3": Channels("b", "e")}
    assert Design.of(samples, "a", "e").is_linked and not Design.of(samples, "a", "c").is_linked


def test_q_values_leave_out_what_was_not_tested():
    p = np.array([0.04, np.nan, 0.01, 0.5, 0.03])
    np.testing.assert_allclose(q_values(p), [4 / 75, np.nan, 0.04, 0.5, 4 / 75])
