"""The study of Cui 2013 on simulated 1:1, 2.5:1 and 5:1 mixtures (heavy:light)."""

import numpy as np

import o18jax
from benchmarks.harness import show
from benchmarks.samples import simulated
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.summary import metrics

METHODS = {  # boundaries, fitness check, model
    "neither": (False, False, "bilinear"),
    "boundaries": (True, False, "bilinear"),
    "boundaries and check": (True, True, "bilinear"),
    "robust": (True, True, "robust"),
}

if __name__ == "__main__":
    rows, null = [], {}
    for seed, ratio in enumerate((1.0, 2.5, 5.0)):
        sample = simulated(Mixture(ions=6000, ratios=(ratio,)), Instrument(), seed)
        for method, (boundaries, check, model) in METHODS.items():
            found = o18jax.fit(
                sample.clusters(boundaries=boundaries, neighbours=model == "robust"),
                model,
                fitness_check=check,
            )
            known = metrics.against_ratio(metrics.trusted(found.ions), ratio)
            alone = metrics.by_intensity(found)["all"]
            row = {"ratio": ratio, "method": method} | {
                name: known[name] for name in ("ions", "bias", "spread", "gross")
            }
            null.setdefault(method, found.ions)
            area = metrics.roc(found.ions, null[method])[1] if ratio > 1 else np.nan
            rows.append(row | {"NMAE": alone["nmae"], "odd/even LRD sd": alone["lrd_sd"], "ROC area": area})
    show("Of the ok ions, in log2", rows)
