"""Whole simulated experiments: one run, or a cohort with label swaps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from o18jax.data.run import Run
from o18jax.data.tables import Table
from o18jax.simulation.instrument import Instrument, acquire, peak_heights
from o18jax.simulation.mixture import Mixture, draw_ions, identify, with_oxidation, with_protein_ratios

_TRUTH_COLUMNS = ("sequence", "charge", "mass", "rt", "protein", "kind", "ratio", "incorporation")
_BIOLOGICAL_SD, _LOADING_SD = 0.15, 0.25  # log2


class Simulated(NamedTuple):
    run: Run
    ids: Table
    truth: Table


def simulate_run(mixture: Mixture, instrument: Instrument, seed: int) -> Simulated:
    random = np.random.default_rng(seed)
    return _measure(draw_ions(mixture, random), mixture, instrument, random)


def simulate_cohort(
    mixture: Mixture, instrument: Instrument, seed: int, samples: int, changed: float
) -> tuple[Table, Iterator[Simulated]]:
    """Each protein's true log2 change, and the runs. Treated is heavy in the even ones, light in the odd.

    With oxidation, the even runs are treated and the odd ones controls, and the change is that of the odds.
    """
    random = np.random.default_rng(seed)
    ions = draw_ions(mixture, random)
    proteins = np.unique(ions["protein"][ions["protein"] != ""])
    numbers = np.array([int(name[1:]) for name in proteins], int)
    change = np.zeros(numbers.max(initial=0) + 1)
    change[random.choice(numbers, round(changed * len(numbers)), replace=False)] = 1.0

    def runs() -> Iterator[Simulated]:
        for sample in range(samples):
            if mixture.labelling.oxidation:
                own = change * (sample % 2 == 0) + random.normal(0, _BIOLOGICAL_SD, len(change))
                yield _measure(with_oxidation(ions, own, random), mixture, instrument, random)
                continue
            treated = change + random.normal(0, _BIOLOGICAL_SD, len(change))
            log2_ratio = (-1) ** sample * treated + random.normal(0, _LOADING_SD)
            yield _measure(with_protein_ratios(ions, log2_ratio, random), mixture, instrument, random)

    return {"protein": proteins, "log2_ratio": change[numbers]}, runs()


def _measure(ions: Table, mixture: Mixture, instrument: Instrument, random: np.random.Generator) -> Simulated:
    truth = {name: ions[name] for name in _TRUTH_COLUMNS}
    truth["signal_to_limit"] = peak_heights(ions, mixture).sum(axis=1).max(axis=1) / instrument.limit
    return Simulated(acquire(ions, mixture, instrument, random), identify(ions, random), truth)
