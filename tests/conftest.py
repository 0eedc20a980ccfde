import os
import shutil
import subprocess
import sys
import tempfile

import pytest
from hypothesis import settings
from playwright.sync_api import sync_playwright

import tests.shapes  # noqa: F401 - its import hook must be in place before any module of kernels is imported

# isort: split
import o18jax
from o18jax.simulation.mixture import Mixture
from o18jax.workflow.process import prepare_process
from o18jax.workflow.simulating import write_run
from tests.support import REFERENCE

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")

# Most of the suite's time goes into compiling, and these shorten it. The kernels run a little slower.
QUICK_COMPILING = (
    "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
)


def xla_knows(flags):
    """An unknown flag would end the process."""
    probe = [sys.executable, "-c", "import jax; jax.numpy.ones(1)"]
    return subprocess.run(probe, env=os.environ | {"XLA_FLAGS": flags}, capture_output=True).returncode == 0


def pytest_configure(config):
    """All test processes share their compilations, and leave the user's cache alone."""
    os.environ.pop("O18JAX_CACHE", None)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="o18jax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if "XLA_FLAGS" not in os.environ:
        os.environ["XLA_FLAGS"] = QUICK_COMPILING if xla_knows(QUICK_COMPILING) else ""
    prepare_process()


@pytest.fixture(scope="session")
def reference():
    if not REFERENCE.is_dir():
        pytest.skip("the reference data is absent: set O18JAX_TEST_DATA")
    return REFERENCE


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """A folder with run.mzML, ids.tsv and truth.tsv."""
    folder = tmp_path_factory.mktemp("small")
    write_run(folder, Mixture(ions=500, identified=0.5, minutes=3), seed=3)
    return folder


@pytest.fixture(scope="session")
def small_clusters(small_run):
    return o18jax.extract(small_run / "run.mzML", small_run / "ids.tsv")


@pytest.fixture(scope="session")
def small_estimates(small_clusters):
    return o18jax.fit(small_clusters)


@pytest.fixture(scope="module")
def browser():
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def open_report(browser):
    """Opens a folder's report in a browser. An error in the page, or any request, fails the test."""
    page, complaints = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, complaints.append)
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:")) or complaints.append(request)
    )

    def open_report(folder):
        page.goto((folder / "report.html").as_uri())
        page.wait_for_selector("#loading", state="detached")
        return page

    yield open_report
    page.close()
    assert not complaints
