import numpy as np
import pytest

from o18jax.data.tables import text_column
from o18jax.extraction.transfer.alignment import AlignmentError, align
from o18jax.extraction.transfer.library import Donor, are_neighbours, build_library
from o18jax.extraction.transfer.scoring import q_values


def bent(time, phase=0.0):
    return 1.02 * time + 40 + 15 * np.sin(time / 400 + phase)


def test_a_fifth_of_false_identifications_do_not_bend_the_curve():
    random = np.random.default_rng(0)
    consensus, grid = random.uniform(0, 5000, 500), np.linspace(100, 4900, 200)
    time = np.where(random.random(500) < 0.2, random.uniform(0, 5000, 500), random.normal(bent(consensus), 2))
    curve = align(consensus, time)
    assert np.abs(curve.to_run(grid) - bent(grid)).max() < 2.5 and 1.7 < curve.sd < 3.2
    np.testing.assert_allclose(curve.to_consensus(curve.to_run(grid)), grid)


def test_the_curve_never_runs_backwards():
    consensus = np.arange(0.0, 1000)
    assert (np.diff(align(consensus, consensus - 80 * (consensus > 500)).time) > 0).all()


def donor(name, peptides, time, fraction=""):
    one = np.ones(len(peptides))
    ions = {"sequence": text_column(f"P{n}K" for n in peptides), "charge": 2 * one.astype(int), "rt": time}
    ions |= {"protein": text_column(peptides), "contaminant": one < 0, "one_step_sites": 0 * one.astype(int)}
    results = {"status": text_column(["ok"] * len(one)), "light": one, "heavy": one}
    return Donor(name, fraction, ions | results | {"ratio_low": one, "ratio_high": 2 * one})


def test_fractions_chain_and_get_only_their_neighbours_ions():
    """The first and the last share no peptide. The longest list has nothing to do with any."""
    random = np.random.default_rng(1)
    true = random.uniform(0, 3000, 600)
    own = [np.arange(100 * n, 100 * n + 200) for n in range(5)]
    donors = [donor(f"f{n}", own[n], bent(true[own[n]], n), f"F{n + 8}") for n in range(5)]
    donors += [
        donor("shuffled", np.arange(600), random.permutation(true)),
        donor("few", np.arange(3), true[:3]),
    ]
    library = build_library(donors)
    expected = library.expected_in("f1")
    peptide = expected["protein"].astype(int)
    assert sorted(peptide) == list(range(400))
    assert np.quantile(np.abs(expected["rt"] - bent(true[peptide], 1)), 0.95) < 1
    for name, problem in (("shuffled", "do not follow"), ("few", "shares 3")):
        with pytest.raises(AlignmentError, match=problem):
            library.alignment(name)


@pytest.mark.parametrize(
    ("first", "second", "near"),
    [
        ("", "", True),
        ("9", "10.0", True),
        ("1", "3", False),
        ("A1", "B1", False),
        ("cytosol", "membrane", False),
    ],
)
def test_neighbouring_fractions(first, second, near):
    assert are_neighbours(first, second) == near


@pytest.mark.parametrize("absent", [0.1, 0.5, 0.9])
def test_q_values_tell_the_share_of_false_transfers(absent):
    random = np.random.default_rng(2)
    chance, decoys = np.where(random.random((2, 100_000)) < 0.4, random.normal(size=(2, 100_000)), -np.inf)
    true = np.where(random.random(100_000) < absent, -np.inf, random.normal(3, 1.5, 100_000))
    accepted = q_values(np.maximum(chance, true), decoys[:20_000]) <= 0.01
    assert np.mean((chance > true)[accepted]) == pytest.approx(0.01, rel=0.3)
