"""What `--no-fitness-check` leaves of `poor_fit`, in ions, peptides and proteins."""

import pytest

from o18jax import Clusters, fit
from tests.support import PEPTIDE, eluting


def statuses(heights, sequences, model, **flags):
    found = fit(Clusters.from_dense(heights, sequence=sequences, protein="P"), model, **flags)
    return [set(table["status"]) for table in map(found.table, ("ions", "peptides", "proteins"))]


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_without_the_check_no_heights_give_poor_fit(model):
    heights = [eluting(ratio, 0.9, 6, 0.003) for ratio in (0.02, 50.0, 1.0, 1.0)]  # ions that disagree
    heights[2][:] = 1e5
    heights[3][:, 1::2] *= 30
    sequences = [PEPTIDE, PEPTIDE, PEPTIDE[1:], PEPTIDE[2:]]
    assert all("poor_fit" in found for found in statuses(heights, sequences, model)[:2])
    assert not any("poor_fit" in found for found in statuses(heights, sequences, model, fitness_check=False))


@pytest.mark.parametrize("model", ["bilinear", "robust"])
def test_isotopes_that_are_not_modelled_are_poor_fit_even_without_the_check(model):
    heights = [eluting(1.0, 0.9, 6, 0.003)] * 2
    assert statuses(heights, "LVNELTEUAK", model, fitness_check=False) == [{"poor_fit"}] * 3
