"""Comparisons among mixtures of three channels, from planted levels of each channel."""

import numpy as np
import pytest
from scipy import stats

from o18jax.data.sheet import Channels, Covariate, common_reference
from o18jax.data.tables import text_column
from o18jax.report.findings import sorted_tests
from o18jax.report.wording import PROTEINS, Wording
from o18jax.summary.comparisons import Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.design import Design
from o18jax.summary.linear_model import Values, Variances, fit_changes
from o18jax.summary.run_checks import contrary_samples

A_OVER_B = Contrast.between("a", "b")
UNNAMED = ("", "", "")


def mixed(*mixtures, named=False):
    """Samples from texts such as "pool a1 b1". A specimen's condition is its name without the digit."""
    return {
        f"mix{number}": Channels.of(
            [name.rstrip("0123456789") for name in own], own if named else UNNAMED, UNNAMED
        )
        for number, own in enumerate(map(str.split, mixtures))
    }


ROTATIONS = ("a{0} b{0} c{0}", "c{0} a{0} b{0}", "b{0} c{0} a{0}")
DESIGNS = {
    "medium against heavy": mixed(*["c a b"] * 4),
    "light against medium": mixed(*["a b c"] * 4),
    "rotations": mixed(*(own.format("") for own in ROTATIONS * 2)),
    "the same specimens, rotated": mixed(*(own.format(n) for n in range(3) for own in ROTATIONS), named=True),
    "a light pool": mixed(*["pool a b", "pool b a"] * 2),
    "a medium pool": mixed(*["a pool b", "b pool a"] * 2),
    "a heavy pool": mixed(*["a b pool", "b a pool"] * 2),
    "a pool that moves": mixed("pool a b", "b pool a", "a b pool", "pool b a", "a pool b"),
    "one condition beside each pool": mixed(*["pool a a", "pool b b"] * 3),
}


def planted(samples, change, label_sd=0.0, mixture_sd=0.12, seed=0):
    """The ratios of channels that each have a specimen's deviation, a technical one and a measured error."""
    random, count = np.random.default_rng(seed), len(change)
    scale, label = random.lognormal(0, 0.2, count), random.normal(0, label_sd, (3, count))
    specimens, ratios, se = {"pool": 0.0}, [], random.uniform(0.02, 0.08, count)
    for sample, held in samples.items():
        levels = [
            (condition == "a") * change
            + specimens.setdefault("pool" if condition == "pool" else name, random.normal(0, 0.12 * scale))
            + random.normal(0, np.hypot(mixture_sd * scale, se))
            for condition, name in zip(held.conditions, held.specimens(sample), strict=True)
        ] + label
        ratios.append(levels[:0:-1] - levels[0])
    log2_ratio = np.transpose(ratios, (2, 1, 0)).reshape(count, -1)
    values = Values(log2_ratio, 2 * se[:, None] ** 2 + 0 * log2_ratio, np.zeros(log2_ratio.shape, np.int8))
    return Observed(text_column(f"P{number:04}" for number in range(count)), values)


def figures(samples, proteins=1500, seed=0):
    change = np.where(np.arange(proteins) % 5 == 0, 1.0, 0.0)
    estimable = Design.of(samples, A_OVER_B).describe_label_effect().startswith("each")
    observed = planted(samples, change, label_sd=0.1 * estimable, seed=seed)
    tests = compare(observed, samples, A_OVER_B) | {"protein": observed.names}
    listed, called = sorted_tests(tests, PROTEINS, Wording()), tests["q"] < 0.05
    truth = 2 ** change[[int(name[1:]) for name in listed["name"]]]
    return {
        "FDR": (called & (change == 0)).sum() / called.sum(),
        "found": called[change > 0].mean(),
        "coverage": np.mean((listed["low"] <= truth) & (truth <= listed["high"])),
    }


@pytest.mark.parametrize("samples", DESIGNS.values(), ids=DESIGNS)
def test_the_false_discovery_rate_and_the_intervals_hold(samples):
    # Three standard errors are 0.035 for the rate among 300 findings, and 0.017 for the coverage.
    found = figures(samples)
    assert found["FDR"] < 0.075 and found["found"] > 0.95 and 0.93 < found["coverage"] < 0.975


def test_the_channel_that_is_light_makes_no_difference():
    samples = DESIGNS["medium against heavy"]
    observed = planted(samples, np.zeros(300))
    heavy, medium = np.split(observed.values.log2_ratio, 2, axis=1)
    against_medium = observed._replace(
        values=observed.values._replace(log2_ratio=np.hstack([heavy - medium, -medium]))
    )
    first, second = (
        compare(observed, samples, A_OVER_B),
        compare(against_medium, mixed(*["a c b"] * 4), A_OVER_B),
    )
    np.testing.assert_allclose(first["p"], second["p"], rtol=1e-6)


def test_the_fit_is_generalised_least_squares_with_gaps_and_unequal_errors():
    samples, random = DESIGNS["the same specimens, rotated"], np.random.default_rng(0)
    design, variance = Design.of(samples, A_OVER_B), random.uniform(0.01, 0.2, 18)
    variance[[2, 12]] = np.inf
    y, seen = random.normal(size=18) * np.isfinite(variance), np.isfinite(variance)
    side = np.ones((1, 18), np.int8)
    fitted = fit_changes(Values(y[None], variance[None], side), design, Variances(0.05, 0.02))
    shared = np.diag(np.minimum(variance[:9], variance[9:]) + 0.02, 9) / 2
    covariance = np.diag(variance + 0.02) + shared + shared.T + 0.05 * design.specimens @ design.specimens.T
    weight, columns = (
        np.linalg.inv(covariance[np.ix_(seen, seen)]),
        design.fixed(seen[None], label=True)[0, seen],
    )
    inverse = np.linalg.pinv(columns.T @ weight @ columns, rcond=1e-10)
    influence = design.contrast[0] @ inverse @ columns.T @ weight
    assert fitted.change[0] == pytest.approx(influence @ y[seen])
    assert fitted.variance[0] == pytest.approx(design.contrast[0] @ inverse @ design.contrast[0])
    assert fitted.raised[0] == pytest.approx(influence.clip(0).sum())


@pytest.mark.parametrize(
    ("samples", "replicates", "reason"),
    [
        (mixed("c a b"), 1, "no biological replicate"),
        (mixed(*(own.format(1) for own in ROTATIONS), named=True), 1, "no biological replicate"),
        (DESIGNS["the same specimens, rotated"], 3, ""),
        (DESIGNS["a medium pool"], 4, ""),
    ],
)
def test_a_mixture_gives_no_more_replicates_than_it_has(samples, replicates, reason):
    tests = compare(planted(samples, np.zeros(30)), samples, A_OVER_B)
    assert set(tests["replicates_first"]) == set(tests["replicates_second"]) == {replicates}
    assert set(tests["reason"]) == {reason} and set(tests["mixtures"]) == {len(samples)}


def test_subjects_and_batches_are_taken_out_beside_a_pool():
    samples, random = {}, np.random.default_rng(1)
    for number, (name, held) in enumerate(DESIGNS["a pool that moves"].items()):
        subjects = [f"patient{number}" * (own != "pool") for own in held.conditions]
        batch = Covariate.of("batch", [str(number // 2)] * 3)
        samples[name] = Channels.of(held.conditions, UNNAMED, subjects, [batch])
    observed = planted(samples, np.zeros(800))
    design = Design.of(samples, A_OVER_B)
    observed.values.log2_ratio[:] += random.normal(0, 1, (800, 5)) @ design.subjects.T
    tests = compare(observed, samples, A_OVER_B)
    assert design.is_paired and stats.kstest(tests["p"], "uniform").pvalue > 0.01 and tests["se"].max() < 0.3


def test_a_reference_is_told_by_its_name_or_its_one_source():
    assert common_reference(mixed("a pool b", "b a pool").values()) == "pool"
    assert common_reference(mixed("a1 blend b1", "b2 a2 blend", named=True).values()) == "blend"
    assert common_reference(mixed("a b c", "c a b").values()) is None


def test_two_channels_that_were_entered_backwards_are_named():
    samples = DESIGNS["a light pool"]
    observed = planted(samples, np.random.default_rng(0).normal(0, 1, 100))
    assert not dict(contrary_samples(observed, samples))
    [(sample, problem)] = dict(contrary_samples(observed, samples | {"mix0": samples["mix1"]})).items()
    assert sample == "mix0" and "medium and heavy the right way round" in problem
