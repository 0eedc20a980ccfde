"""Changes in one direction must not make the other proteins seem to go the opposite way."""

import numpy as np
import pytest

from o18jax.data.tables import text_column
from o18jax.simulation.designs import DESIGNS
from o18jax.summary.comparisons import Observed, compare
from o18jax.summary.contrasts import Contrast
from o18jax.summary.linear_model import Values
from o18jax.summary.recentring import condition_offsets, less_offsets

SAMPLES = {f"mix{number}": DESIGNS["paired"].mixture(number, 8) for number in range(8)}
CONTRAST = Contrast.between("treated", "control")
DOUBLED = np.arange(1000) < 150


def paired_study(change):
    """Four patients, who differ by far more than two samples of one do. Each sample is centred."""
    random = np.random.default_rng(0)
    ratios = random.normal(0, 0.8, (1000, 4)).repeat(2, axis=1) + random.normal(0, 0.15, (1000, 8))
    ratios[DOUBLED, ::2] += change
    values = Values(
        ratios - np.median(ratios, axis=0), np.full((1000, 8), 0.03**2), np.zeros((1000, 8), np.int8)
    )
    return Observed(text_column(f"P{number:04}" for number in range(1000)), values)


def false_share(observed):
    called = compare(observed, SAMPLES, CONTRAST)["q"] < 0.05
    assert called[DOUBLED].mean() > 0.95
    return (called & ~DOUBLED).sum() / called.sum()


def test_the_unchanged_proteins_are_brought_back_to_zero():
    observed = paired_study(1.0)
    offsets = condition_offsets(observed, SAMPLES, [CONTRAST], ())
    assert offsets == {"control": pytest.approx(0.14, abs=0.04)}
    assert false_share(observed) > 0.2 and false_share(less_offsets(observed, SAMPLES, offsets)) < 0.08
