"""Simulated cohorts of each design, from the spectra to the comparison, over several seeds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import o18jax
from benchmarks.harness import show
from benchmarks.samples import acquired
from o18jax.data.clusters import Clusters
from o18jax.data.sheet import Channels
from o18jax.data.tables import Column, Table, concatenate_tables, text_column
from o18jax.simulation.mixture import Mixture, draw_ions, with_protein_ratios
from o18jax.summary.comparisons import Observed, compare, observations
from o18jax.summary.contrasts import Contrast
from o18jax.summary.proteins import median_shift, normalised
from o18jax.workflow.summarising import catalogue_of, summarise_sample

MIXTURE = Mixture(ions=2400, identified=0.6, minutes=8)
SEEDS = 4
CHANGED_SHARE, ON_OFF = 0.15, 20
SPECIMEN_SD, MIXTURE_SD, LOADING_SD = 0.11, 0.04, 0.25  # log2
ABSENT = 20.0  # log2
_FORWARD, _SWAPPED = ("control", "treated"), ("treated", "control")


class Plan(NamedTuple):
    samples: dict[str, Channels]
    label_sd: float = 0.0  # of each protein's label effect
    on_off: int = 0  # proteins that are absent from one condition


def _numbered(*channels: tuple[str, ...]) -> dict[str, Channels]:
    return {f"mix{number}": Channels(*held) for number, held in enumerate(channels, 1)}


_PAIRS = [(f"c{pair}", f"t{pair}") for pair in range(3)]
PLANS = {
    "six mixtures, with on/off proteins": Plan(_numbered(*[_FORWARD, _SWAPPED] * 3), on_off=ON_OFF),
    "three pairs, each mixed both ways": Plan(
        _numbered(*(_FORWARD + pair for pair in _PAIRS), *(_SWAPPED + pair[::-1] for pair in _PAIRS))
    ),
    "five forward and one swap, label effect": Plan(_numbered(*[_FORWARD] * 5, _SWAPPED), label_sd=0.1),
    "a common reference, 3 + 3": Plan(
        _numbered(*((name, "pool", f"{name}{n}", "pool") for name in _FORWARD for n in range(3))),
        label_sd=0.1,
    ),
}


def planted(plan: Plan, proteins: int, random: np.random.Generator) -> tuple[Column, dict[str, Column]]:
    """Each protein's log2 change of treated over control, and its log2 ratio in each sample."""
    size = np.where(np.arange(proteins) < plan.on_off + CHANGED_SHARE * proteins, 1.0, 0.0)
    size[: plan.on_off] = ABSENT
    change, label = size * random.choice([-1, 1], proteins), random.normal(0, plan.label_sd, proteins)
    levels = {"treated": np.minimum(change, 0), "control": np.minimum(-change, 0), "pool": 0 * change}
    # Some proteins vary more between specimens than others do.
    sd, specimens, ratios = SPECIMEN_SD * random.lognormal(0, 0.3, proteins), {}, {}
    for sample, channels in plan.samples.items():
        light, heavy = (
            levels[condition] + specimens.setdefault(specimen, random.normal(0, sd))
            for condition, specimen in zip(channels[:2], channels.specimens(sample), strict=True)
        )
        ratios[sample] = heavy - light + label + random.normal(0, MIXTURE_SD, proteins)
    return change, ratios


def findings(tests: Table, change: Column) -> dict[str, float]:
    true, called = change[[int(name[1:]) for name in tests["protein"]]], tests["q"] < 0.05
    found, on_off = called & (np.sign(tests["log2_ratio"]) == np.sign(true)), np.abs(true) == ABSENT
    return {
        "FDR": (called & ~found).sum() / max(called.sum(), 1),
        "twofold found": found[np.abs(true) == 1].mean(),
        "on/off found": found[on_off].sum(),
        "as a bound": (found & (tests["bound"] != ""))[on_off].sum(),
    }


def cohort(plan: Plan, seed: int) -> dict[str, float]:
    random = np.random.default_rng(seed)
    ions, observed = draw_ions(MIXTURE, random), []
    change, ratios = planted(plan, max(int(name[1:] or 0) for name in ions["protein"]) + 1, random)
    for sample, log2_ratio in ratios.items():
        truth = with_protein_ratios(ions, log2_ratio + random.normal(0, LOADING_SD), random)
        proteins = o18jax.fit(acquired(truth, MIXTURE, random).clusters()).table("proteins")
        proteins["sample"] = text_column([sample] * len(proteins["sample"]))
        observed.append(observations(normalised(proteins, median_shift(proteins))))
    values = Observed.of(concatenate_tables(observed), plan.samples)
    tests = compare(values, plan.samples, Contrast.between("treated", "control"))
    return findings(tests | {"protein": values.names}, change)


def back_exchange(mixture: Mixture, seed: int) -> dict[str, float]:
    """One mixture is injected twice, and loses a fifth of its label in between."""
    random = np.random.default_rng(seed)
    truth, runs = draw_ions(mixture, random), []
    for name, kept in (("first", 1.0), ("second", 0.8)):
        sample = acquired(truth | {"incorporation": kept * truth["incorporation"]}, mixture, random)
        runs.append(sample._replace(run=replace(sample.run, name=name)).clusters())
    found = o18jax.fit(Clusters.concatenate(runs))
    peptides = summarise_sample(found, catalogue_of(found), "mixture").peptides.table
    ok, true = peptides["status"] == "ok", dict(zip(truth["sequence"], truth["ratio"], strict=True))
    ratio = np.array([true[sequence] for sequence in peptides["sequence"][ok]])
    return {
        "ok": ok.mean(),
        "bias": np.median(np.log2(peptides["ratio"][ok] / ratio)),
        "coverage": np.mean((peptides["ratio_low"][ok] <= ratio) & (ratio <= peptides["ratio_high"][ok])),
    }


def _averaged(figures: list[dict[str, float]]) -> dict[str, float]:
    return {name: np.mean([one[name] for one in figures]) for name in figures[0]}


if __name__ == "__main__":
    show("Back-exchange", [_averaged([back_exchange(MIXTURE, seed) for seed in range(SEEDS)])])
    for name, plan in PLANS.items():
        figures = [cohort(plan, seed) for seed in range(SEEDS)]
        show(f"{name}: each seed, and their mean", [*figures, _averaged(figures)])
