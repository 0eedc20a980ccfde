"""Which ions make one peptide, in memory and block by block."""

import numpy as np
import pytest

from o18jax import Clusters, fit
from o18jax.data.summary_rules import DEFAULT_RULES
from o18jax.data.tables import text_column
from o18jax.formats.hdf5 import create_store, open_store
from o18jax.workflow.summarising import catalogue_of, summarise_estimates, summarise_sample, summarise_store
from tests.support import PEPTIDE, eluting

FIRST, SECOND = PEPTIDE, PEPTIDE[1:]
IONS = [  # run, sequence, discovered species
    ("a", FIRST, ""),
    ("a", "", "1"),
    ("a", "", ""),
    ("b", FIRST, ""),
    ("a", SECOND, ""),
    ("b", "", "1"),
    ("a", "", ""),
    ("a", "", "1"),
    ("a", FIRST, ""),
]


@pytest.fixture(scope="module")
def estimates():
    heights = [eluting(2.0, noise=0.02, seed=seed) for seed in range(len(IONS))]
    found = fit(Clusters.from_dense(heights, sequence=PEPTIDE, protein="P"), "bilinear")
    columns = dict(
        zip(("run", "sequence", "species"), map(text_column, zip(*IONS, strict=True)), strict=True)
    )
    found.ions.update(columns)
    found.clusters.ions.update(columns)
    return found


def test_each_run_is_a_sample_unless_one_sample_is_named(estimates):
    by_run = summarise_estimates(estimates, catalogue_of(estimates))
    assert list(by_run["peptides"]["ions"]) == [2, 2, 1, 1, 1, 1, 1]
    assert list(by_run["proteins"]["sample"]) == ["a", "b"]
    peptides, proteins, _ = summarise_sample(estimates, catalogue_of(estimates), "mixture")
    assert list(peptides.table["ions"]) == [3, 2, 1, 1, 1, 1]  # a species still belongs to its own run
    assert set(peptides.table["sample"]) == {"mixture"} and list(proteins["sample"]) == ["mixture"]


@pytest.mark.parametrize("size", [1, 4])
def test_blocks_that_cut_through_peptides_change_nothing(estimates, tmp_path, size):
    blocks = [slice(start, min(start + size, len(IONS))) for start in range(0, len(IONS), size)]
    with create_store(tmp_path / "results.h5", "results") as store:
        store.append_estimates(estimates)
        summarise_store(store, DEFAULT_RULES, blocks)
    with open_store(tmp_path / "results.h5", "results") as store:
        found = {name: store.table(name) for name in ("peptides", "proteins")}
    np.testing.assert_equal(found, summarise_estimates(estimates, catalogue_of(estimates)))
