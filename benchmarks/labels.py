"""The models that take every label, on runs with the labels that are made in one step."""

import numpy as np

import o18jax
from benchmarks.harness import REFERENCE, show
from benchmarks.samples import Sample, reference, simulated
from o18jax.data.tables import take_rows
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import OXIDATION_RATIOS, Mixture

MODELS = ("robust", "nnls", "bilinear", "markov")
PURITIES = {"methionine": 0.92, "glycosite": 0.97, "c-terminus+glycosite": 0.95, "deamidation": 0.97}


def study(name: str, sample: Sample, label: str, models: tuple[str, ...]) -> None:
    clusters, rows = sample.clusters(label=label), []
    # The reference truth keeps peptides with several methionines apart, under a kind of their own.
    scored = ~np.isin(clusters["sequence"], sample.truth["sequence"][sample.truth["kind"] == "several_sites"])
    for model in models:
        ions = o18jax.fit(clusters, model, purity=PURITIES[label]).ions
        rows.append({"model": model} | sample.score(take_rows(ions, scored)))
    show(name, rows)


if __name__ == "__main__":
    for seed, (label, purity) in enumerate(PURITIES.items()):
        if (REFERENCE / "simulated" / label).exists():
            models = MODELS[:-1] if label == "deamidation" else MODELS  # `markov` refuses that label
            study(f"simulated/{label}", reference(f"simulated/{label}"), label, models)
        ratios = OXIDATION_RATIOS if label == "methionine" else Mixture.ratios
        mixture = Mixture(ions=4000, identified=0.5, purity=purity, ratios=ratios, label=label)
        study(f"o18jax simulate --label {label}", simulated(mixture, Instrument(), seed), label, MODELS[:1])
