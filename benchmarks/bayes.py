"""`bayes` beside JAGS (Debian's package jags): effective draws a second of the worst parameter."""

import time

import numpy as np
from blackjax.diagnostics import effective_sample_size

import o18jax
from benchmarks.harness import fastest, show
from benchmarks.peers import jags
from o18jax.chemistry.sites import Water
from o18jax.simulation.replicates import PAPER_SETTINGS, Spots, simulate_replicates


def compare(spots: Spots) -> dict[str, object]:
    clusters = simulate_replicates(spots, 256)
    flags = {"purity": spots.purity, "o17": spots.o17, "prior": "vague"}
    found = o18jax.fit(clusters, "bayes", **flags)
    ours = found["ess"].sum() / fastest(lambda: o18jax.fit(clusters, "bayes", **flags), 1)
    start, water = time.perf_counter(), Water(spots.purity, spots.o17)
    chains = [
        jags.sample(clusters.spectra.group(n)["height"], spots.isotopic_ratios, water, 10_000)
        for n in range(3)
    ]
    seconds = time.perf_counter() - start
    peer = sum(float(effective_sample_size(chain[None]).min()) for chain in chains) / seconds
    apart = np.median(chains, axis=1)[:, 0] - found["ratio"][:3]
    return {
        "ratio": spots.ratio,
        "o18jax, ESS/s": ours,
        "JAGS, ESS/s": peer,
        "times faster": ours / peer,
        "medians apart, in interval widths": np.abs(
            apart / (found["ratio_high"] - found["ratio_low"])[:3]
        ).max(),
    }


if __name__ == "__main__":
    show("Vague priors, random effects, 6 spectra of 10 peaks", [compare(spots) for spots in PAPER_SETTINGS])
