import shutil
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import o18jax
from o18jax.formats.hdf5 import open_store
from o18jax.report.page import render
from o18jax.workflow.reporting import overview_of
from tests.support import PEPTIDE, cli, eluting

MARKUP = '<img src=x onerror="alert(1)"></script><b>bold'


@pytest.fixture(scope="module")
def results(small_clusters, tmp_path_factory):
    folder, protein = tmp_path_factory.mktemp("report"), small_clusters["protein"]
    renamed = small_clusters.ions | {"protein": np.where(protein == protein[0], MARKUP, protein)}
    o18jax.fit(replace(small_clusters, ions=renamed)).write(folder)
    return folder


@pytest.fixture
def page(results, open_report):
    return open_report(results)


def test_it_answers_first_then_searches_sorts_and_opens_an_ion(page):
    assert "The labelling worked" in page.inner_text(".answers")
    assert page.eval_on_selector_all("figure img", "all => all.filter(one => one.naturalWidth).length") == 6
    for descending in (False, True):
        page.click("#proteins th >> text=Heavy/light")
        ratios = [float(text) for text in page.locator("#proteins td:nth-child(2)").all_inner_texts() if text]
        assert len(ratios) > 10 and ratios == sorted(ratios, reverse=descending)
    page.fill("#search", "onerror")
    assert page.locator("#proteins tbody button").all_inner_texts() == [MARKUP]
    page.click("#proteins tbody button")
    assert page.inner_text("#evidence h2") == MARKUP
    assert page.locator("#evidence details[open] polyline").count() >= 2
    assert page.locator("#evidence details[open] circle").count() >= 4


def test_it_fits_a_phone(page):
    page.set_viewport_size({"width": 380, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_ions_that_do_not_fit_are_owned_up_to_and_can_be_drawn(results, tmp_path, monkeypatch):
    shutil.copy(results / "results.h5", tmp_path)
    most = (results / "report.html").stat().st_size - 20_000
    monkeypatch.setattr("o18jax.report.page._MOST_BYTES", most)
    cli("report", tmp_path)
    assert (tmp_path / "report.html").stat().st_size <= most
    assert "--ion CLUSTER --run RUN</code>" in (tmp_path / "report.html").read_text("utf-8")
    cli("report", tmp_path, "--ion", 17)
    assert (tmp_path / "ion.png").read_bytes().startswith(b"\x89PNG")
    assert "no cluster" in cli("report", tmp_path, "--ion", "nothing", code=2).stderr


@pytest.mark.parametrize(("size", "answer"), [(1e6, "No labelling to speak of"), (0, "Nothing to judge")])
def test_failed_experiments_are_called_that(tmp_path, size, answer):
    heights = [eluting(0, noise=0.01, seed=seed, size=size) for seed in range(5)]
    o18jax.fit(o18jax.Clusters.from_dense(heights, sequence=PEPTIDE)).write(tmp_path)
    assert answer in (tmp_path / "report.html").read_text("utf-8")


def test_a_page_without_pictures_says_so_and_keeps_its_answers(results):
    with open_store(results / "results.h5", "results") as store:
        text = render(overview_of(store), {})
    assert "The plots could not be drawn" in text and "The labelling worked" in text
    assert "could not be drawn" not in (results / "report.html").read_text("utf-8")


@pytest.mark.parametrize(("module", "library"), [("plotted", "matplotlib"), ("plots", "jax")])
def test_each_side_of_the_plot_process_loads_only_its_own_libraries(module, library):
    code = f"import sys, o18jax.report.{module}; assert {library!r} not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_plots_show_the_results(small_estimates):
    ok = small_estimates["status"] == "ok"
    assert o18jax.plot(small_estimates, "ratios").axes[0].patches[0].get_data().values.sum() == ok.sum()
    cluster = o18jax.plot_ion(
        small_estimates, int(np.argmax(np.where(ok, small_estimates["light"], 0)))
    ).axes[1]
    fitted, observed = sum(bars.datavalues for bars in cluster.containers), cluster.lines[0].get_ydata()
    np.testing.assert_allclose(fitted, observed, atol=0.05 * observed.max())
    with pytest.raises(o18jax.InputError, match="needs a cohort"):
        o18jax.plot(small_estimates, "volcano")
