"""The simulation study of Zhu and Burzykowski 2011: both settings, 1,000 data sets each."""

from dataclasses import replace

import numpy as np

import o18jax
from benchmarks.harness import show
from o18jax.simulation.replicates import PAPER_SETTINGS, Spots, simulate_replicates

DATA_SETS = 1000
# Table 3 of the paper: the relative bias and the empirical deviation, in each setting.
PAPER = {
    "R2": ((0.0006, 0.0034), (-0.0010, 0.0037)),
    "R3": ((0.0100, 0.0020), (0.0320, 0.0024)),
    "R4": ((0.0022, 0.0013), (0.0002, 0.0009)),
    "R5": ((0.0059, 0.0005), (0.0114, 0.0004)),
    "R6": ((0.0029, 0.0002), (0.0157, 0.0001)),
    "height": ((0.0013, 933.7), (0.0100, 306.7)),
    "height_sd": ((-0.0359, 671.5), (-0.0298, 290.1)),
    "ratio": ((0.0381, 0.0984), (-0.0371, 0.2498)),
    "ratio_sd": ((-0.0450, 0.0129), (-0.0475, 0.1723)),
    "sigma": ((0.1332, 0.1828), (-0.1093, 0.1169)),
    "power": ((-0.0076, 0.0554), (0.0675, 0.0480)),
    "exchange": ((-0.0484, 0.3317), (-0.0628, 0.0633)),
}


def fit(spots: Spots, model: str, **flags: object) -> o18jax.Estimates:
    return o18jax.fit(
        simulate_replicates(spots, DATA_SETS), model, purity=spots.purity, o17=spots.o17, **flags
    )


def parameter(name: str, found: o18jax.Estimates, spots: Spots) -> tuple[np.ndarray, float]:
    """Its estimates, and its true value."""
    pattern = found.details["pattern"]
    if name == "height":
        return found["light"] * pattern[:, 0] / spots.spectra, spots.height
    if name.startswith("R"):
        peak = int(name[1]) - 1
        return pattern[:, peak] / pattern[:, 0], spots.isotopic_ratios[peak]
    return found[name], getattr(spots, name)


def summary(method: str, found: o18jax.Estimates, spots: Spots) -> dict[str, object]:
    low, high = np.nan_to_num(found["ratio_low"]), np.nan_to_num(found["ratio_high"], nan=np.inf)
    return {
        "ratio": spots.ratio,
        "method": method,
        "bias, %": 100 * (found["ratio"].mean() / spots.ratio - 1),
        "coverage, %": 100 * np.mean((low <= spots.ratio) & (spots.ratio <= high)),
        "not converged": (found["status"] == "not_converged").sum(),
    }


if __name__ == "__main__":
    rows = []
    for setting, spots in enumerate(PAPER_SETTINGS):
        fits, table = {model: fit(spots, model) for model in ("mixed", "bayes")}, []
        for name, published in PAPER.items():
            row = {"": name, "paper bias, %": 100 * published[setting][0], "paper sd": published[setting][1]}
            for model, found in fits.items():
                values, truth = parameter(name, found, spots)
                row |= {f"{model} bias, %": 100 * (values.mean() / truth - 1), f"{model} sd": values.std()}
            table.append(row)
        show(f"Table 3, setting {setting + 1}", table)
        fixed = replace(spots, ratio_sd=0.0)
        fits |= {"markov": fit(fixed, "markov"), "markov, bootstrap": fit(fixed, "markov", bootstrap=400)}
        rows += [summary(method, found, spots) for method, found in fits.items()]
    show("The ratio (for markov, the same in every spectrum)", rows)
