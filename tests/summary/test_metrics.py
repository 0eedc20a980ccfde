import numpy as np
import pytest
from scipy import stats

from o18jax import Clusters, fit
from o18jax.summary import metrics
from tests.support import PEPTIDE, cli, eluting, read_tsv


def test_figures_against_a_known_ratio():
    ratio = np.array([1.0, 2, 2, 8])
    found = metrics.against_ratio({"ratio": ratio, "ratio_low": ratio / 1.5, "ratio_high": ratio * 1.5}, 2.0)
    assert [found[name] for name in ("bias", "median_error", "gross", "coverage")] == [0, 0.5, 0.5, 0.5]


def test_the_area_under_the_roc_is_mann_and_whitneys():
    changed, null = np.random.default_rng(0).normal([[0.5], [0]], 0.3, (2, 200))
    area = metrics.roc(*({"ratio": 2**values, "status": np.full(200, "ok")} for values in (changed, null)))[1]
    assert area == pytest.approx(stats.mannwhitneyu(abs(changed), abs(null)).statistic / 200**2)


def test_odd_against_even_spectra_is_twice_as_noisy_as_the_ratio():
    found = fit(
        Clusters.from_dense([eluting(1.0, 0.9, 12, 0.02, seed) for seed in range(400)], sequence=PEPTIDE),
        "bilinear",
    )
    groups = metrics.by_intensity(found)
    assert groups["all"]["lrd_sd"] == pytest.approx(2 * np.log2(found["ratio"]).std(), rel=0.15)
    assert [groups[name]["ions"] for name in ("weak", "middle", "strong")] == [80, 240, 80]


def test_evaluate_writes_what_the_truth_gives(small_run, small_estimates, tmp_path):
    small_estimates.write(tmp_path)
    cli("evaluate", tmp_path, "--truth", small_run / "truth.tsv", "--replicate", tmp_path, "--null", tmp_path)
    found = read_tsv(tmp_path / "evaluation.tsv").set_index(["scope", "measure"]).value
    both = (
        read_tsv(tmp_path / "ions.tsv")
        .query("status == 'ok'")
        .merge(read_tsv(small_run / "truth.tsv"), on=["sequence", "charge"])
    )
    assert found["truth", "median_error"] == pytest.approx(
        np.log2(both.ratio_x / both.ratio_y).abs().median(), rel=1e-3
    )
    assert (found["between runs", "lrd_sd"], found["roc", "area"]) == (0, pytest.approx(0.5))
