"""Several lists of identifications in one job."""

import numpy as np
import pytest

import o18jax
from o18jax.data.tables import text_column
from o18jax.workflow.lists import matches_by_run
from tests.support import cli, read_tsv


def listed(source, *runs):
    return o18jax.Identifications({"run": text_column(runs or [""])}, source)


@pytest.mark.parametrize(
    ("lists", "expected"),
    [
        ([listed("x"), listed("y")], ["x", "y"]),
        ([listed("x", "renamed"), listed("y", "too")], ["x", "y"]),
        ([listed("a10.tsv"), listed("A1_psm.tsv")], ["A1_psm.tsv", "a10.tsv"]),
        ([listed("x", "a10"), listed("y", "a1")], ["y", "x"]),
        ([listed("x", "a1", "a10"), listed("y", "a10")], ["x", "x and y"]),
        ([listed("x"), listed("y"), listed("z")], ["x and y and z"] * 2),
    ],
)
def test_each_run_gets_the_lists_that_are_meant_for_it(lists, expected):
    assert [ids.source for ids in matches_by_run(lists, ["a1", "a10"]).values()] == expected


def test_in_a_cohort_the_rows_of_a_list_count_before_its_name():
    lists = [listed("a-b.tsv", "a", "b"), listed("a.tsv"), listed("x"), listed("y", "a")]
    assert matches_by_run(lists, ["b"], other_runs=["a"])["b"].source == "a-b.tsv and x"


@pytest.mark.parametrize(
    ("lists", "runs", "cause"),
    [
        ([listed("x", "a"), listed("y", "a")], ["a", "b"], "b: none of the lists"),
        ([listed("x", "a"), listed("y", "b")], ["a"], "y: none of its runs"),
    ],
)
def test_no_run_and_no_list_is_left_out_silently(lists, runs, cause):
    with pytest.raises(o18jax.InputError, match=cause):
        matches_by_run(lists, runs)


def test_two_halves_of_a_list_give_what_the_whole_does_even_in_different_units(
    small_run, small_clusters, tmp_path
):
    whole = read_tsv(small_run / "ids.tsv")
    whole[::2].to_csv(tmp_path / "first.csv", index=False)
    whole[1::2].assign(rt=whole.rt / 60).to_csv(tmp_path / "second.csv", index=False)
    halves = ("--ids", tmp_path / "first.csv", "--ids", tmp_path / "second.csv")
    cli("extract", small_run / "run.mzML", *halves, "-o", tmp_path / "c.h5")
    (tmp_path / "sheet.csv").write_text(f"run,light,heavy\n{small_run / 'run.mzML'},a,b\n")
    cli("cohort", tmp_path / "sheet.csv", *halves, "--only", "run", "-o", tmp_path)
    for path in (tmp_path / "c.h5", *tmp_path.glob("runs/*.h5")):
        found = o18jax.read_clusters(path)
        np.testing.assert_allclose(np.sort(found["rt"]), np.sort(small_clusters["rt"]), atol=0.1)


@pytest.mark.parametrize("caught", [TypeError, o18jax.InputError])
def test_a_mistyped_keyword_is_either_error_everywhere(small_clusters, caught):
    calls = (
        (o18jax.fit, small_clusters),
        (o18jax.extract, "a"),
        (o18jax.quantify, "a"),
        (o18jax.cohort, "a", "b"),
    )
    for function, *arguments in calls:
        with pytest.raises(caught, match="no keyword puirty"):
            function(*arguments, puirty=0.9)
