"""Proteins of single runs against their truth, and the default model on replicate spots."""

from dataclasses import replace

import numpy as np

import o18jax
from benchmarks.harness import REFERENCE, show
from benchmarks.samples import Sample, reference, simulated
from o18jax.data.tables import Table, take_rows
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.replicates import PAPER_SETTINGS, simulate_replicates
from o18jax.summary.metrics import against_ratio, match_ions, trusted


def protein_accuracy(sample: Sample) -> dict[str, float]:
    found = o18jax.fit(sample.clusters())
    partner, proteins = match_ions(found.ions, sample.truth), found.table("proteins")
    labelled = (partner >= 0) & (sample.truth["kind"][partner] == "labelled")
    true = dict(zip(found["protein"][labelled], sample.truth["ratio"][partner[labelled]], strict=True))
    table: Table = proteins | {"true": np.array([true.get(name, np.nan) for name in proteins["protein"]])}
    ok = trusted(take_rows(table, table["true"] > 0))
    bounds = take_rows(table, np.isin(table["status"], ["light_only", "heavy_only"]))
    figures = against_ratio(ok, ok["true"])
    return {
        "ok": np.mean(table["status"] == "ok"),
        **{name: figures[name] for name in ("median_error", "gross", "coverage")},
        "wrong bounds": (
            (bounds["true"] < bounds["ratio_low"]) | (bounds["true"] > bounds["ratio_high"])
        ).sum(),
    }


def spots() -> list[dict[str, object]]:
    rows = []
    for setting in PAPER_SETTINGS:
        for pattern in ("averagine", "Poisson"):
            clusters = simulate_replicates(replace(setting, averagine=pattern == "averagine"), 1000)
            figures = against_ratio(
                o18jax.fit(clusters, purity=setting.purity, o17=setting.o17).ions, setting.ratio
            )
            rows.append({"ratio": setting.ratio, "true pattern": pattern} | figures)
    return rows


if __name__ == "__main__":
    dense = Mixture(ions=14_000, identified=0.1, minutes=4), Instrument(resolution=30_000)
    samples = {"o18jax simulate, dense": simulated(*dense, seed=0)}
    if REFERENCE.exists():
        samples |= {name: reference(f"simulated/{name}") for name in ("orbitrap", "slow-label", "dense")}
    show("Proteins", [{"run": name} | protein_accuracy(sample) for name, sample in samples.items()])
    show("Six spots whose ratios differ", spots())
