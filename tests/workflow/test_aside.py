import math
import os

import pytest

from o18jax import InputError
from o18jax.executor.processes import Aside, CrashError, RemoteError
from o18jax.formats.files import head_of
from o18jax.workflow.claims import claim_results
from o18jax.workflow.folder import Part, write_results
from o18jax.workflow.reporting import Painter


def test_results_come_in_order_whatever_is_printed():
    with Aside() as aside:
        assert list(aside.map(print, ["noise"])) == [None]
        assert list(aside.map(math.sqrt, [4, 9, 16])) == [2, 3, 4]


def test_bad_input_stays_bad_input(tmp_path):
    with Aside() as aside, pytest.raises(InputError, match="absent"):
        next(aside.map(head_of, [tmp_path / "absent"]))


def test_a_death_is_a_crash():
    with Aside() as aside, pytest.raises(CrashError, match="exit code 255"):
        next(aside.map(os._exit, [-1]))


def test_any_other_error_keeps_its_traceback():
    with Aside() as aside, pytest.raises(RemoteError, match=r"(?s)AttributeError.*in head_of"):
        next(aside.map(head_of, [None]))


def test_the_report_is_the_same_with_a_painter_without_and_after_its_crash(
    small_estimates, tmp_path, monkeypatch
):
    def report(name, painter=None):
        with claim_results(tmp_path / name, [], [], force=False) as folder:
            write_results([Part.fitted(small_estimates)], folder, ["report"], painter=painter)
        return (tmp_path / name / "report.html").read_text("utf-8")

    expected = report("here")
    with Painter() as crashing:
        crashing._command[-1] = "import no_such_module"
        assert report("crashed", crashing) == expected
    monkeypatch.delattr("o18jax.report.plots.draw_all")  # so only the painter can draw
    with Painter() as painter:
        assert report("aside", painter) == expected
