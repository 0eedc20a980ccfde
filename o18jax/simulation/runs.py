"""Whole simulated experiments: one run, or a cohort."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from o18jax.data.database import Protein
from o18jax.data.run import Run
from o18jax.data.sheet import Channels
from o18jax.data.tables import Column, Table, take_rows, text_column
from o18jax.simulation.designs import DEFAULT_DESIGN, DESIGNS, OTHER, POOL, TREATED, CohortDesign, Specimen
from o18jax.simulation.instrument import Instrument, acquire, tallest_heights
from o18jax.simulation.mixture import (
    Mixture,
    draw_ions,
    with_protein_ratios,
    with_share_change,
    with_three_levels,
)
from o18jax.simulation.proteome import Proteome, assemble, with_missed_cleavages
from o18jax.simulation.search import identify

_TRUTH_COLUMNS = ("sequence", "charge", "mass", "rt", "protein", "kind", "ratio", "medium_ratio")
_BIOLOGICAL_SD, _LOADING_SD = 0.15, 0.25  # log2
_SITE_CHANGE = 2.0  # log2
_OWN_BEND = 0.1  # the deviation of a peptide's time from its run's curve, as a share of the bend


class Simulated(NamedTuple):
    run: Run
    ids: Table
    truth: Table


class SimulatedCohort(NamedTuple):
    truth: (
        Table  # the log2 change of each protein or site: of treated over control, and of any other condition
    )
    runs: Iterator[Simulated]
    mixtures: list[Channels]  # where the answer is a share, a run holds the heavy channel's specimen alone
    proteins: list[Protein]
    medium: list[Specimen]  # of each mixture, or empty with two channels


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
    mixture: Mixture,
    instrument: Instrument,
    seed: int,
    samples: int,
    changed: float,
    holes: Holes = NO_HOLES,
    design: CohortDesign = DESIGNS[DEFAULT_DESIGN],
) -> SimulatedCohort:
    """A cohort in which a share `changed` of the proteins is doubled by the treatment.

    Where the answer is a share, as with oxidation, the change is that of its odds.
    """
    random = np.random.default_rng(seed)
    ions = draw_ions(mixture, random)
    proteins = np.unique(ions["protein"][ions["protein"] != ""])
    numbers = np.array([int(name[1:]) for name in proteins], int)
    change = np.zeros(numbers.max(initial=0) + 1)
    change[random.choice(numbers, round(changed * len(numbers)), replace=False)] = 1.0

    # Streams of their own, so that holes and designs change nothing else.
    gaps, study = np.random.default_rng([seed, 1]), np.random.default_rng([seed, 2])
    proteome, truth = assemble(ions, study), {"protein": proteins, "log2_ratio": change[numbers]}
    mixtures, site_change = [design.mixture(number, samples) for number in range(samples)], np.zeros(1)
    is_triplex = "medium" in mixture.labelling.channels
    medium = [design.medium(number, samples) for number in range(samples * is_triplex)]
    if design.changes_sites:
        ions = with_missed_cleavages(ions, proteome, mixture.labelling, study)
        truth, site_change = _changed_sites(
            ions, proteome, mixture, set(proteins[change[numbers] > 0]), study
        )
        change = 0 * change
    levels = {TREATED: change, OTHER: study.permutation(change)}
    if OTHER in {own.heavy for own in mixtures} | {own.condition for own in medium}:
        truth["log2_ratio_other"] = levels[OTHER][numbers]
    effects = dict[tuple[str, float | str], Column]()

    def effect(kind: str, name: float | str, sd: float) -> Column:
        return effects.setdefault((kind, name), study.normal(0, sd, len(change)))

    absent = gaps.choice(proteins, round(holes.absent * len(proteins)), replace=False)
    lacking = np.isin(ions["protein"], absent)

    def measure(own: Table, sample: int) -> Simulated:
        gone = lacking & (sample % 2 == 1)
        own = own | {"abundance": own["abundance"] * ~gone, "kind": np.where(gone, "absent", own["kind"])}
        own["rt"] = _bent(own, holes.bend, 60 * mixture.minutes, gaps)
        run, ids, truth = _measure(own, mixture, instrument, random)
        listed = ~np.isin(ids["protein"], own["protein"][gone]) & (
            gaps.random(len(ids["protein"])) >= holes.missed
        )
        return Simulated(run, take_rows(ids, listed), truth)

    def level_of(specimen: Specimen, channels: Channels) -> Column:
        """The proteins' log2 levels in one of three channels. Those of a pool are the same in every run."""
        loading = random.normal(0, _LOADING_SD / np.sqrt(2))
        if specimen.condition == POOL:
            return np.full(len(change), loading)
        level = levels.get(specimen.condition, 0) + random.normal(loading, _BIOLOGICAL_SD, len(change))
        level += effect("subject", specimen.subject, design.subject_sd)
        return np.asarray(
            level + sum(effect(own.name, own.heavy, design.batch_sd) for own in channels.covariates)
        )

    def triplex_runs() -> Iterator[Simulated]:
        for sample, channels in enumerate(mixtures):
            held = Specimen(channels.light), medium[sample], Specimen(channels.heavy, channels.heavy_subject)
            own_levels = np.array([level_of(specimen, channels) for specimen in held])
            yield measure(with_three_levels(ions, own_levels, random), sample)

    def runs() -> Iterator[Simulated]:
        for sample, channels in enumerate(mixtures):
            sign = -1 if channels.light == TREATED else 1
            is_treated = (
                channels.heavy == TREATED
                if mixture.labelling.readout.is_share
                else TREATED in channels.conditions
            )
            level = levels.get(channels.heavy if channels.light == POOL else TREATED * is_treated, 0 * change)
            level = level + random.normal(0, _BIOLOGICAL_SD, len(change))
            level += effect("subject", channels.heavy_subject, design.subject_sd)
            level += sum(effect(own.name, own.heavy, design.batch_sd) for own in channels.covariates)
            of_sites = 2 ** (is_treated * site_change)
            if mixture.labelling.readout.is_share:
                own = with_share_change(ions, level, mixture.labelling, random)
                of_ratio = np.divide if mixture.labelling.readout.counts_light else np.multiply
                yield measure(own | {"ratio": of_ratio(own["ratio"], of_sites)}, sample)
            else:
                own = with_protein_ratios(ions, sign * level + random.normal(0, _LOADING_SD), random)
                yield measure(own | {"ratio": own["ratio"] * of_sites**sign}, sample)

    return SimulatedCohort(
        truth, triplex_runs() if is_triplex else runs(), mixtures, proteome.proteins, medium
    )


def _changed_sites(
    ions: Table, proteome: Proteome, mixture: Mixture, proteins: set[str], random: np.random.Generator
) -> tuple[Table, Column]:
    """Changes one site of each of these proteins.

    Returns the table of all sites, and each ion's log2 change.
    """
    held = proteome.sites(ions, mixture.labelling)
    alone = sorted(
        {own[0] for own, kind in zip(held, ions["kind"], strict=True) if len(own) == 1 and kind != "absent"}
    )
    chosen = {alone[at][0]: alone[at] for at in random.permutation(len(alone)) if alone[at][0] in proteins}
    sites, changed = sorted(set().union(*held)), set(chosen.values())
    truth = {
        "protein": text_column(protein for protein, _ in sites),
        "position": np.array([position for _, position in sites], int),
        "log2_ratio": np.array([_SITE_CHANGE * (site in changed) for site in sites]),
    }
    return truth, np.array([_SITE_CHANGE * bool(changed.intersection(own)) for own in held])


def _bent(ions: Table, bend: float, length: float, random: np.random.Generator) -> Column:
    """The ions' times in one run: shifted by two slow waves, and by a little more for each peptide."""
    cycles, phase = random.uniform([0.3, 1], [1, 2]), random.uniform(0, 1, 2)
    wave = np.sin(2 * np.pi * (np.outer(ions["rt"] / length, cycles) + phase)) @ [1, 0.4]
    peptide = np.unique(ions["sequence"], return_inverse=True)[1]
    own = random.normal(0, _OWN_BEND, peptide.max() + 1)[peptide]
    return np.asarray(ions["rt"] + bend * (wave / np.abs(wave).max() + own))


def _measure(ions: Table, mixture: Mixture, instrument: Instrument, random: np.random.Generator) -> Simulated:
    label, truth = mixture.labelling, {name: ions[name] for name in _TRUTH_COLUMNS if name in ions}
    if not label.kinds:
        truth["incorporation"] = ions["incorporation"]
    if "form_share" in ions:
        truth["ratio"] = np.where(ions["one_step_sites"] > 0, ions["ratio"], np.nan)
        truth[label.readout.column] = label.readout.of_ratio(truth["ratio"])
        truth["deamidated"] = ions["form_share"] / (1 + truth["ratio"])  # before the digestion
    truth["signal_to_limit"] = tallest_heights(ions, mixture) / instrument.limit
    return Simulated(acquire(ions, mixture, instrument, random), identify(ions, random, mixture), truth)
