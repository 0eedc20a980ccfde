import numpy as np
import pandas as pd
import pytest
from scipy import stats

from o18jax.data.sheet import Channels, Entry, common_reference
from o18jax.formats.msstats import msstats_table


def entry(sample, *channels):
    return Entry(sample, None, None, sample, Channels(*channels))


def ions(proteins, light, heavy):
    texts = {
        "protein_group": proteins,
        "sequence": [name + "K" for name in proteins],
        "status": ["ok"] * len(light),
    }
    table = {name: np.array(values, object) for name, values in texts.items()}
    return table | {
        "charge": np.full(len(light), 2),
        "mass": np.ones(len(light)),
        "light": light,
        "heavy": heavy,
    }


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        (("x", "y"), [["s_light", "s_heavy"], ["s", "s"], ["L", "L"], ["x", "y"]]),
        (("y", "x", "p2", "p1"), [["s_light", "s_heavy"], ["p1+p2"] * 2, ["L", "L"], ["y", "x"]]),
        (("x", "pool"), [["s", "s"], ["s", "s"], ["L", "H"], ["x", "x"]]),
        (("x", "pool", "p1", "all"), [["s", "s"], ["p1", "p1"], ["L", "H"], ["x", "x"]]),
        (("x", "pool", "p1", "all", "patient"), [["s", "s"], ["patient"] * 2, ["L", "H"], ["x", "x"]]),
    ],
)
def test_a_mixture_is_two_paired_runs_or_one_with_a_reference(channels, expected):
    own = entry("s", *channels)
    table = msstats_table(
        ions(["P", "P"], np.array([1.0, 2]), np.array([4.0, 8])), own, common_reference([own.channels])
    )
    assert [
        list(table[name]) for name in ("Run", "BioReplicate", "IsotopeLabelType", "Condition")
    ] == expected
    assert list(table["Intensity"]) == [3, 12]
    assert list(table)[-2:] == ["Intensity", "Fraction"] and list(table["Fraction"]) == [1, 1]


def test_only_a_whole_name_makes_a_reference():
    names = ["refractory", "standard diet", "pooling", "ref", "Pool 2", "reference_pool"]
    assert [common_reference([Channels("sensitive", name)]) for name in names] == [None] * 3 + names[3:]


def test_pairing_by_bioreplicate_finds_changes_under_a_run_effect():
    """With a subject in two conditions, MSstats compares within each subject, as this paired test does."""
    random, names, change = np.random.default_rng(0), [f"P{n:02}" for n in range(40)], np.arange(40) < 8
    tables = []
    for sample in range(4):
        light, heavy = 2 ** (20 + random.normal(0, 1, 40) + random.normal(0, 0.05, (2, 40)))
        tables.append(
            pd.DataFrame(
                msstats_table(ions(names, light, heavy * 2.0**change), entry(str(sample), "a", "b"), None)
            )
        )
    table = np.log2(
        pd.concat(tables).set_index(["ProteinName", "Condition", "BioReplicate"]).Intensity
    ).unstack()
    p = stats.ttest_rel(table.xs("b", level=1), table.xs("a", level=1), axis=1).pvalue
    assert np.array_equal(stats.false_discovery_control(p) < 0.01, change)
