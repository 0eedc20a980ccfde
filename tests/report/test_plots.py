"""The plots, as figures and as files."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import o18jax
from o18jax.report.cohort_plots import alignment
from o18jax.report.plots import draw_all
from o18jax.report.plotted import Plotted
from o18jax.report.sample_plots import correlations, principal_components
from tests.report.made_up import SAMPLES, ions
from tests.support import ROOT, cli


@pytest.fixture(scope="module")
def estimates(cohort):
    return o18jax.read_estimates(cohort)


def names_in(figure):
    return {text.get_text() for text in figure.axes[0].texts}


def test_a_volcano_shows_one_comparison_and_names_its_findings(estimates):
    assert names_in(o18jax.plot(estimates, "volcano")) == {"GENE0", "GENE1"}
    figure = o18jax.plot(estimates, "volcano", comparison="other/control")
    assert names_in(figure) == {"GENE10", "GENE11"}
    assert [len(line.get_xdata()) for line in figure.axes[0].lines] == [28, 2]
    with pytest.raises(o18jax.InputError, match="choose from treated/control, other/control"):
        o18jax.plot(estimates, "volcano", comparison="a/b")
    with pytest.raises(o18jax.InputError, match="shows no comparison"):
        o18jax.plot(estimates, "pca", comparison="other/control")


def test_the_plots_of_samples_turn_swaps_back_and_name_their_runs(estimates):
    axes = o18jax.plot(estimates, "correlation").axes[0]
    assert axes.images[0].get_array().min() > 0.9
    assert sorted(label.get_text() for label in axes.get_yticklabels()) == SAMPLES
    for kind, groups in (("pca", ["control/treated", "treated/control"]), ("pca_batch", ["first", "second"])):
        figure = o18jax.plot(estimates, kind)
        assert [text.get_text() for text in figure.legends[0].texts] == groups and names_in(figure) == set(
            SAMPLES
        )
    assert "mix5" in names_in(o18jax.plot(estimates, "runs"))


def test_of_many_alignment_curves_the_farthest_is_named():
    consensus, shift = np.tile([0.0, 600], 50), np.linspace(0, 1, 50).repeat(2)
    shift[14:16] = 30
    curves = {
        "run": np.array([f"run{row // 2}" for row in range(100)]),
        "consensus": consensus,
        "time": consensus + shift,
    }
    names = names_in(alignment(Plotted.of(ions(), {"alignments": curves}, [])))
    assert "run7" in names and len(names) <= 5


def test_correlations_and_components_agree_with_pandas_and_the_svd():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(40, 1)) + random.normal(size=(40, 6))
    gappy = np.where(random.random(matrix.shape) < 0.2, np.nan, matrix)
    np.testing.assert_allclose(correlations(gappy), pd.DataFrame(gappy).corr())
    left, singular, _ = np.linalg.svd(matrix.T - matrix.mean(axis=1), full_matrices=False)
    scores, shares = principal_components(matrix)
    np.testing.assert_allclose(np.abs(scores), np.abs(left * singular)[:, :2])
    np.testing.assert_allclose(shares, (singular**2 / (singular**2).sum())[:2])


def test_an_unlabelled_control_gets_no_plot_of_ratios():
    control = ions(status=["light_only"] * 10 + ["ok"])
    assert set(draw_all(Plotted.of(control, {}, []))) == {"mass_error", "noise", "response"}


def test_the_plots_of_ions_show_the_results():
    estimates = o18jax.read_estimates(ROOT / "tests/fixtures/format-3")
    ok = estimates["status"] == "ok"
    assert o18jax.plot(estimates, "ratios").axes[0].patches[0].get_data().values.sum() == ok.sum()
    cluster = o18jax.plot_ion(estimates, int(np.argmax(np.where(ok, estimates["light"], 0)))).axes[1]
    fitted, observed = sum(bars.datavalues for bars in cluster.containers), cluster.lines[0].get_ydata()
    np.testing.assert_allclose(fitted, observed, atol=0.05 * observed.max())
    with pytest.raises(o18jax.InputError, match="needs a cohort"):
        o18jax.plot(estimates, "volcano")


def test_the_command_writes_pictures_but_replaces_no_file_of_the_user(cohort, tmp_path):
    shutil.copy(cohort / "results.h5", tmp_path)
    cli("report", tmp_path, "--plot", "volcano", "--comparison", "other/control")
    assert ">GENE11</text>" in (tmp_path / "volcano-other%2Fcontrol.svg").read_text("utf-8")
    cli("report", tmp_path, "--plot", "pca", "-o", tmp_path / "figure.pdf")
    assert (tmp_path / "figure.pdf").read_bytes().startswith(b"%PDF")
    cli("report", tmp_path, "--ion", 3)
    assert (tmp_path / "ion.png").read_bytes().startswith(b"\x89PNG")
    assert "no cluster" in cli("report", tmp_path, "--ion", "nothing", code=2).stderr
    (tmp_path / "pca.svg").write_text("mine")
    cli("report", tmp_path, "--plot", "pca", code=2)
    assert (tmp_path / "pca.svg").read_text() == "mine"


def test_the_command_puts_the_pictures_in_the_page(cohort, tmp_path):
    shutil.copy(cohort / "results.h5", tmp_path)
    cli("report", tmp_path)
    text = (tmp_path / "report.html").read_text("utf-8")
    assert all(f'alt="{title}"' in text for title in ("Principal components, by batch", "Distribution"))
    assert "could not be drawn" not in text and "could not be drawn" in (cohort / "report.html").read_text(
        "utf-8"
    )


@pytest.mark.parametrize(("module", "library"), [("plotted", "matplotlib"), ("plots", "jax")])
def test_each_side_of_the_plot_process_loads_only_its_own_libraries(module, library):
    code = f"import sys, o18jax.report.{module}; assert {library!r} not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
