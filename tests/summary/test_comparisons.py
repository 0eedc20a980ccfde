"""Comparisons, from planted protein ratios."""

import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

from benchmarks.cohorts import ABSENT, PLANS, Plan, findings, planted
from o18jax.data.sheet import Channels, Covariate
from o18jax.simulation.designs import DESIGNS
from o18jax.summary.comparisons import BOUND_SE, Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.design import Design
from o18jax.summary.moderation import q_values

TREATMENT = Contrast.between("treated", "control")
SWAPS, PAIRS, ONE_SWAP, REFERENCE = PLANS.values()
LIMMA = """
y <- as.matrix(read.table(file("stdin"))); sign <- c(1, -1, 1, -1, 1, -1)
fit <- limma::eBayes(limma::lmFit(y, cbind(change = sign, label = 1)))
p <- fit$p.value[, 1]
write.table(cbind(fit$coefficients, p, p.adjust(p, "BH")), col.names = FALSE, row.names = FALSE)
"""


def compared(ratios, samples, se=0.04, contrast=TREATMENT):
    """Beyond 32 to 1, only a bound is known."""
    values = np.array(list(ratios.values()))
    side = (values > 5) * 1 - (values < -5)
    observed = {
        "name": np.tile([f"P{number:05}" for number in range(values.shape[1])], len(ratios)).astype(object),
        "sample": np.repeat(list(ratios), values.shape[1]).astype(object),
        "log2_ratio": np.where(
            side, 5 * side + np.random.default_rng(0).normal(0, 0.5, side.shape), values
        ).ravel(),
        "log2_ratio_se": np.where(side, BOUND_SE, se).ravel(),
        "side": side.ravel(),
    }
    matrices = Observed.of(observed, samples)
    return {"protein": matrices.names} | compare(matrices, samples, contrast)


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
        assert note in Design.of(samples, TREATMENT).describe_label_effect()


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


def limma(script, values):
    """The table that an R script writes, given values [sample, protein]."""
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", "library(limma)"]).returncode:
        pytest.skip("limma is not installed")
    text = "\n".join(" ".join(map(str, row)) for row in values.T).replace("nan", "NA")
    done = subprocess.run(["Rscript", "-e", script], input=text, capture_output=True, text=True, check=True)
    return np.loadtxt(done.stdout.splitlines())


@pytest.mark.parametrize("variance_sd", [0.0, 0.5])
def test_plain_values_give_the_moderated_test_of_limma(variance_sd):
    random = np.random.default_rng(1)
    values = random.normal(0, 0.2 * random.lognormal(0, variance_sd, 300), (6, 300))
    values[:, :30] += np.c_[[1, -1] * 3]
    values[random.integers(0, 6, 60), np.arange(60)] = np.nan
    tests = compared(dict(zip(SWAPS.samples, values, strict=True)), SWAPS.samples)
    ours = np.column_stack([tests[name] for name in ("log2_ratio", "label_effect", "p", "q")])
    np.testing.assert_allclose(ours, limma(LIMMA, values), rtol=1e-3)


AGES = [31.0, 45.0, 52.0, 38.0, 61.0, 29.0, 47.0, 55.0, 42.0, 66.0, 35.0, 58.0]
LIMMA_DESIGN = """
y <- as.matrix(read.table(file("stdin"))); n <- 0:11
condition <- factor(c("a", "b", "c")[n %% 3 + 1]); subject <- factor(n %/% 3); batch <- factor(n %/% 5)
age <- c({ages}); design <- model.matrix(~ {terms})
fit <- limma::eBayes(limma::lmFit(y, design)[, c({tested})])
p <- if (ncol(fit) > 1) fit$F.p.value else fit$p.value
write.table(cbind(if (ncol(fit) > 1) fit$F else fit$t, p), col.names = FALSE, row.names = FALSE)
"""


@pytest.mark.parametrize("terms", ["subject", "batch + age", "subject + age", "1"])
@pytest.mark.parametrize("groups", ["ba", "abc"])
def test_blocked_adjusted_and_f_tests_are_those_of_limma(terms, groups):
    random, samples = np.random.default_rng(2), {}
    for n, age in enumerate(AGES):
        covariates = [Covariate("batch", str(n // 5), str(n // 5)), Covariate("age", age, age)]
        subject = f"s{n // 3}" * ("subject" in terms)
        samples[f"m{n}"] = Channels(
            "pool", "abc"[n % 3], "", "", "", subject, tuple(c for c in covariates if c.name in terms)
        )
    values = random.normal(0, 0.2 * random.lognormal(0, 0.4, 300), (12, 300))
    values[1::3, :30] += 1
    if groups == "ba":  # with missing values, limma's F is only approximate
        values[random.integers(0, 12, 60), np.arange(60)] = np.nan
    tests = compared(dict(zip(samples, values, strict=True)), samples, contrast=Contrast.between(*groups))
    tested = "2" if groups == "ba" else "2, 3"
    script = LIMMA_DESIGN.format(ages=str(AGES)[1:-1], terms=f"condition + {terms}", tested=tested)
    np.testing.assert_allclose(
        np.column_stack([tests["statistic"], tests["p"]]), limma(script, values), rtol=2e-3
    )


def study(design, count, effect_sd, seed=0):
    """The samples of a design, and their ratios.

    Of 400 proteins, the first 40 are doubled by the treatment.
    """
    random, effects = np.random.default_rng(seed), {}
    samples = {f"m{n}": DESIGNS[design].mixture(n, count) for n in range(count)}
    ratios = {
        name: (np.arange(400) < 40) * (held.heavy == "treated")
        + effects.setdefault((held.heavy_subject, held.covariates), random.normal(0, effect_sd, 400))
        + random.normal(0, 0.15, 400)
        for name, held in samples.items()
    }
    return samples, ratios


@pytest.mark.parametrize(("design", "count"), [("batches", 12), ("paired", 8)])
def test_batches_and_subjects_are_taken_out(design, count):
    samples, ratios = study(design, count, 0.8)
    tests, change = compared(ratios, samples), 1.0 * (np.arange(400) < 40)
    found = findings(tests, change)
    assert found["FDR"] < 0.15 and found["twofold found"] == 1
    assert stats.kstest(tests["p"][40:], "uniform").pvalue > 0.01
    assert set(tests["replicates_first"]) == set(tests["replicates_second"]) == {count / 2}
    unaware = findings(
        compared(ratios, {name: Channels(*held[:2]) for name, held in samples.items()}), change
    )
    assert unaware["twofold found"] < 0.8


def test_half_a_pair_is_no_replicate():
    samples, ratios = study("paired", 8, 0.8)
    ratios["m0"][:10] = np.nan
    tests = compared(ratios, samples)
    assert set(tests["replicates_second"][:10]) == {3} and set(tests["replicates_second"][10:]) == {4}


def test_one_shared_subject_does_not_discard_the_others():
    samples, ratios = study("three-conditions", 12, 0.0)
    samples = {name: held._replace(heavy_subject=name.replace("m0", "m1")) for name, held in samples.items()}
    assert findings(compared(ratios, samples), 1.0 * (np.arange(400) < 40))["twofold found"] > 0.95


def test_a_comparison_between_subjects_counts_each_subject_once():
    random = np.random.default_rng(0)
    samples = {
        f"{group}{n}{time}": Channels("pool", f"{group} {time}", heavy_subject=f"{group}{n}")
        for group in ("ill", "well")
        for n in range(4)
        for time in ("before", "after")
    }
    levels = {held.heavy_subject: random.normal(0, 0.5, 2000) for held in samples.values()}
    ratios = {
        name: levels[held.heavy_subject] + random.normal(0, 0.15, 2000) for name, held in samples.items()
    }
    between = Contrast("ill/well", (("ill before", "ill after"), ("well before", "well after")))
    for contrast, paired in ((between, False), (Contrast.between("ill after", "ill before"), True)):
        tests = compared(ratios, samples, contrast=contrast)
        assert Design.of(samples, contrast).is_paired == paired and set(tests["replicates_first"]) == {4}
        assert stats.kstest(tests["p"], "uniform").pvalue > 0.01


def test_a_condition_that_is_a_batch_is_not_tested():
    samples, ratios = study("three-conditions", 9, 0.0)
    samples = {
        name: held._replace(covariates=(Covariate("batch", *[str(held.heavy == "treated")] * 2),))
        for name, held in samples.items()
    }
    tests = compared(ratios, samples)
    assert np.isnan(tests["p"]).all() and all("covariate" in reason for reason in tests["reason"])
    assert (compared(ratios, samples, contrast=Contrast.between("other", "control"))["p"] > 0).all()


def test_conditions_that_no_mixture_links_cannot_be_compared():
    samples = {"1": Channels("a", "b"), "2": Channels("c", "d"), "3": Channels("b", "e")}
    assert [Design.of(samples, Contrast.between("a", other)).is_estimable for other in "ec"] == [True, False]


def test_q_values_leave_out_what_was_not_tested():
    p = np.array([0.04, np.nan, 0.01, 0.5, 0.03])
    np.testing.assert_allclose(q_values(p), [4 / 75, np.nan, 0.04, 0.5, 4 / 75])


def test_a_covariate_of_direct_mixtures_follows_a_label_swap():
    random, age, sign = np.random.default_rng(0), np.linspace(20, 80, 8), np.resize([1, -1], 8)
    pairs = [("control", "treated")[::own] for own in sign]
    samples = {f"m{n}": Channels(*pairs[n], covariates=(Covariate("age", age[n], age[n]),)) for n in range(8)}
    effect = 1.0 * (np.arange(400) < 40) + np.outer(age - age.mean(), random.normal(0, 0.05, 400))
    ratios = dict(zip(samples, sign[:, None] * effect + random.normal(0, 0.1, effect.shape), strict=True))
    assert (compared(ratios, samples)["q"][:40] < 0.05).all()
