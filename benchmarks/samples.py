"""Data with a known truth, and its way through o18jax."""

import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import o18jax
from benchmarks.harness import REFERENCE
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.chemistry.oxygen_envelope import OxygenEnvelope
from o18jax.chemistry.sites import CARBOXYL
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings
from o18jax.data.tables import Column, Table
from o18jax.extraction import extract_run
from o18jax.formats.spectra.survey import read_survey
from o18jax.formats.truth import read_truth
from o18jax.formats.tsv import append_table
from o18jax.simulation.instrument import Instrument, acquire
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.runs import simulate_run
from o18jax.simulation.search import identify
from o18jax.summary.metrics import against_truth

PURITY = 0.95


class Sample(NamedTuple):
    run: Run
    ids: o18jax.Identifications
    truth: Table

    def clusters(self, **flags: Any) -> o18jax.Clusters:
        return extract_run(self.run, self.ids, ExtractSettings(**flags))

    def score(self, ions: Table) -> dict[str, float]:
        figures = against_truth(ions, self.truth)
        return {
            name: figures[name] for name in ("quantified", "median_error", "gross", "coverage", "false_ok")
        }


def simulated(mixture: Mixture, instrument: Instrument, seed: int) -> Sample:
    return _as_sample(*simulate_run(mixture, instrument, seed))


def acquired(truth: Table, mixture: Mixture, random: np.random.Generator) -> Sample:
    return _as_sample(acquire(truth, mixture, Instrument(), random), identify(truth, random), truth)


def _as_sample(run: Run, ids: Table, truth: Table) -> Sample:
    with tempfile.TemporaryDirectory() as folder:
        append_table(Path(folder, "ids.tsv"), ids)
        return Sample(run, o18jax.read_identifications(Path(folder, "ids.tsv")), truth)


def reference(name: str) -> Sample:
    [path] = (REFERENCE / name).glob("run.mzML*")
    ids, truth = o18jax.read_identifications(path.parent / "ids.tsv"), read_truth(path.parent / "truth.tsv")
    return Sample(read_survey(path, spots=False), ids, truth)


def eluting_heights(count: int, spectra: int, peaks: int, seed: int = 0) -> tuple[Column, Column, Column]:
    """Noisy heights [cluster, spectrum, peak], with each cluster's mass and ratio."""
    random = np.random.default_rng(seed)
    mass, ratio = random.uniform(900, 3000, count), np.exp(random.uniform(-2.3, 2.3, count))
    amounts = np.column_stack(
        CARBOXYL.form_amounts(1 / (1 + ratio), ratio / (1 + ratio), random.uniform(0.7, 0.93, count))
    )
    shape = np.einsum("nf,nfk->nk", amounts, OxygenEnvelope(CARBOXYL, averagine_pattern(mass, peaks)).forms)
    profile = 1e5 * np.exp(-(np.linspace(-2, 2, spectra) ** 2) / 2) if spectra > 1 else np.full(1, 1e5)
    mean = shape[:, None] * profile[:, None]
    return np.maximum(random.normal(mean, np.sqrt(20 * mean + (0.03 * mean) ** 2 + 50**2)), 0), mass, ratio
