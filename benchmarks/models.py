"""Every model on the same runs, and `robust` without each of its corrections."""

import numpy as np

import o18jax
from benchmarks.harness import REFERENCE, show
from benchmarks.samples import Sample, reference, simulated
from o18jax.chemistry.sites import CARBOXYL
from o18jax.data.settings import FitSettings
from o18jax.model_table import MODELS
from o18jax.models.robust import model as robust
from o18jax.models.robust.stages import Corrections
from o18jax.models.table import as_estimates
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture

SLOW = ("mixed", "bayes")


def study(name: str, sample: Sample) -> None:
    clusters, settings = sample.clusters(), FitSettings()
    found = {model: o18jax.fit(clusters, model).ions for model in MODELS if model not in SLOW}
    for left_out in Corrections._fields:
        corrections = Corrections(**{left_out: False})
        calibrations = robust.calibrate_runs(clusters, settings, {}, corrections)
        fit = robust.fit(clusters, CARBOXYL, settings, calibrations, corrections)
        found[f"robust without {left_out}"] = as_estimates(clusters, fit, settings).ions
    for model in ("robust", "bilinear"):
        found[f"{model} without neighbours"] = o18jax.fit(sample.clusters(neighbours=False), model).ions
    found["bilinear without fitness check"] = o18jax.fit(clusters, "bilinear", fitness_check=False).ions
    show(name, [{"method": method} | sample.score(ions) for method, ions in found.items()])


def with_slow_models(name: str, sample: Sample) -> None:
    clusters = sample.clusters()
    some = clusters.take(
        np.flatnonzero((clusters.spectra.counts > 12) & (clusters.spectra.counts <= 24))[::4]
    )
    rows = [{"method": model} | sample.score(o18jax.fit(some, model).ions) for model in MODELS]
    show(f"{name}: every fourth ion of 13 to 24 spectra, {len(some)} in all", rows)


if __name__ == "__main__":
    if REFERENCE.exists():
        samples = {
            name: reference(name) for name in ("simulated/orbitrap", "simulated/slow-label", "bsa-relabelled")
        }
    else:
        samples = {"o18jax simulate": simulated(Mixture(), Instrument(), 0)}
    for name, sample in samples.items():
        study(name, sample)
    with_slow_models(*next(iter(samples.items())))
