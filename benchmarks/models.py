"""Every model on the same runs, `robust` without each of its remedies, and Cui's two steps."""

import o18jax
from benchmarks.harness import REFERENCE, show
from benchmarks.samples import Sample, reference, simulated
from o18jax.data.settings import MODEL_NAMES, FitSettings
from o18jax.models.robust import model as robust
from o18jax.models.robust.stages import Remedies
from o18jax.models.verdict import ion_table
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture


def study(name: str, sample: Sample, models: tuple[str, ...]) -> None:
    clusters, settings = sample.clusters(), FitSettings()
    found = {model: o18jax.fit(clusters, model).ions for model in models}
    for remedy in Remedies._fields:
        fit = robust.fit(clusters, settings, remedies=Remedies(**{remedy: False}))
        found[f"robust without {remedy}"] = ion_table(clusters.ions, fit, settings)
    found["bilinear without boundaries"] = o18jax.fit(sample.clusters(boundaries=False), "bilinear").ions
    found["bilinear without fitness check"] = o18jax.fit(clusters, "bilinear", fitness_check=False).ions
    show(name, [{"method": method} | sample.score(ions) for method, ions in found.items()])


if __name__ == "__main__":
    quick = tuple(model for model in MODEL_NAMES if model not in ("mixed", "bayes"))
    if REFERENCE.exists():
        study("simulated/orbitrap", reference("simulated/orbitrap"), MODEL_NAMES)
        study("simulated/slow-label", reference("simulated/slow-label"), MODEL_NAMES)
        study("bsa-relabelled", reference("bsa-relabelled"), quick)
    else:
        study("o18jax simulate", simulated(Mixture(), Instrument(), 0), MODEL_NAMES)
