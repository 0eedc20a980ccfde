"""Whole simulated experiments: one run, or a cohort with label swaps."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from o18jax.data.run import Run
from o18jax.data.tables import Column, Table, take_rows
from o18jax.simulation.instrument import Instrument, acquire, peak_heights
from o18jax.simulation.mixture import Mixture, draw_ions, identify, with_oxidation, with_protein_ratios

_TRUTH_COLUMNS = ("sequence", "charge", "mass", "rt", "protein", "kind", "ratio", "incorporation")
_BIOLOGICAL_SD, _LOADING_SD = 0.15, 0.25  # log2
_OWN_BEND = 0.1  # the deviation of a peptide's time from its run's curve, as a share of the bend


class Simulated(NamedTuple):
    run: Run
    ids: Table
    truth: Table


class Holes(NamedTuple):
    """How a cohort's runs differ in what they hold and identify."""

    bend: float = 0.0  # seconds by which each run's times stray, at most
    missed: float = 0.0  # share of the identifications that each run drops
    absent: float = 0.0  # share of the proteins that every other mixture lacks


NO_HOLES = Holes()


def simulate_run(mixture: Mixture, instrument: Instrument, seed: int) -> Simulated:
    random = np.random.default_rng(seed)
    return _measure(draw_ions(mixture, random), mixture, instrument, random)


def simulate_cohort(
    mixture: Mixture, instrument: Instrument, seed: int, samples: int, changed: float, holes: Holes = NO_HOLES
) -> tuple[Table, Iterator[Simulated]]:
    """Each protein's true log2 change, and the runs. The treated sample is heavy in even runs, else light.

    With oxidation, the even runs are treated and the odd ones controls, and the change is that of the odds.
    """
    random = np.random.default_rng(seed)
    ions = draw_ions(mixture, random)
    proteins = np.unique(ions["protein"][ions["protein"] != ""])
    numbers = np.array([int(name[1:]) for name in proteins], int)
    change = np.zeros(numbers.max(initial=0) + 1)
    change[random.choice(numbers, round(changed * len(numbers)), replace=False)] = 1.0

    gaps = np.random.default_rng([seed, 1])  # a stream of its own, so that holes change nothing else
    absent = gaps.choice(proteins, round(holes.absent * len(proteins)), replace=False)
    lacking = np.isin(ions["protein"], absent)

    def measure(own: Table, sample: int) -> Simulated:
        gone = lacking & (sample % 2 == 1)
        own = own | {"abundance": own["abundance"] * ~gone, "kind": np.where(gone, "absent", own["kind"])}
        own["rt"] = _bent(own, holes.bend, 60 * mixture.minutes, gaps)
        run, ids, truth = _measure(own, mixture, instrument, random)
        listed = ~gone[own["protein"] != ""] & (gaps.random(len(ids["rt"])) >= holes.missed)
        return Simulated(run, take_rows(ids, listed), truth)

    def runs() -> Iterator[Simulated]:
        for sample in range(samples):
            if mixture.labelling.oxidation:
                own = change * (sample % 2 == 0) + random.normal(0, _BIOLOGICAL_SD, len(change))
                yield measure(with_oxidation(ions, own, random), sample)
                continue
            treated = change + random.normal(0, _BIOLOGICAL_SD, len(change))
            log2_ratio = (-1) ** sample * treated + random.normal(0, _LOADING_SD)
            yield measure(with_protein_ratios(ions, log2_ratio, random), sample)

    return {"protein": proteins, "log2_ratio": change[numbers]}, runs()


def _bent(ions: Table, bend: float, length: float, random: np.random.Generator) -> Column:
    """The ions' times in one run: shifted by two slow waves, and by a little more for each peptide."""
    cycles, phase = random.uniform([0.3, 1], [1, 2]), random.uniform(0, 1, 2)
    wave = np.sin(2 * np.pi * (np.outer(ions["rt"] / length, cycles) + phase)) @ [1, 0.4]
    peptide = np.unique(ions["sequence"], return_inverse=True)[1]
    own = random.normal(0, _OWN_BEND, peptide.max() + 1)[peptide]
    return np.asarray(ions["rt"] + bend * (wave / np.abs(wave).max() + own))


def _measure(ions: Table, mixture: Mixture, instrument: Instrument, random: np.random.Generator) -> Simulated:
    truth = {name: ions[name] for name in _TRUTH_COLUMNS}
    truth["signal_to_limit"] = peak_heights(ions, mixture).sum(axis=1).max(axis=1) / instrument.limit
    return Simulated(acquire(ions, mixture, instrument, random), identify(ions, random), truth)
