"""Each solver, warm, beside a per-cluster SciPy loop. The loops are timed on the first few clusters."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import optimize

import o18jax
from benchmarks.harness import busy_cores, fastest, show
from benchmarks.peers import scipy_loops
from benchmarks.samples import PURITY, eluting_heights
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.chemistry.sites import CARBOXYL, Water
from o18jax.engine.kernel import AnyArray, Kernel
from o18jax.engine.nnls import nnls
from o18jax.models.batch import Peaks
from o18jax.models.states import design, normal_equations
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.replicates import Spots, simulate_replicates
from o18jax.workflow.simulating import write_run

Row = dict[str, object]


def compare(job: str, ours: Callable[[], np.ndarray], peer: Callable[[int], object], few: int) -> Row:
    """Both give the same quantity, so the table also shows that they did the same job."""
    found, expected = ours(), np.array([peer(n) for n in range(few)])
    # In turns and equally often, so that a quiet moment of the machine favours neither.
    turns = [(fastest(ours, 1), fastest(lambda: [peer(n) for n in range(few)], 1)) for _ in range(10)]
    own, other = np.min(turns, axis=0) / (len(found), few)
    difference = np.median(np.abs(found[:few] - expected).reshape(few, -1).max(axis=1))
    row = {"job": job, "o18jax, us": 1e6 * own, "SciPy, us": 1e6 * other, "times faster": other / own}
    return row | {"busy cores": busy_cores(ours), "median difference": difference}


class Solution(NamedTuple):
    x: AnyArray


def _solve(peaks: Peaks, *_: None) -> Solution:
    columns = design(peaks.pattern, Water(PURITY), CARBOXYL)
    gram, moment = normal_equations(columns, peaks.height, jnp.ones_like(peaks.height))
    return Solution(jnp.concatenate(nnls(gram, moment).x))


NNLS_SOLVER = Kernel(_solve, cost=16)  # as the least-squares models have it


def solver_alone() -> Row:
    """The peer gets its design matrices ready-made. o18jax builds them as it goes."""
    height, mass, _ = eluting_heights(400_000, 1, 12)
    height = height[:, 0] / 1e5
    patterns = averagine_pattern(mass, 12)
    columns = np.array([scipy_loops.design(pattern, PURITY) for pattern in patterns])
    peaks = Peaks(height[:, None], patterns)

    def peer(n: int) -> np.ndarray:
        return optimize.nnls(columns[n], height[n])[0]

    return compare("NNLS solver, 12 peaks", lambda: NNLS_SOLVER.run(peaks).x, peer, 20_000)


def nnls_model() -> Row:
    height, mass, _ = eluting_heights(50_000, 12, 12)
    clusters, patterns = o18jax.Clusters.from_dense(height, mass=mass), averagine_pattern(mass, 12)

    def ours() -> np.ndarray:
        fits = o18jax.fit(clusters, "nnls", purity=PURITY).spectrum_fits
        return (fits["heavy"] / (fits["light"] + fits["heavy"])).reshape(-1, 12)

    def peer(n: int) -> list[float]:
        columns = scipy_loops.design(patterns[n], PURITY)
        columns, centred = columns - columns.mean(axis=0), height[n] - height[n].mean(axis=1, keepdims=True)
        return [scipy_loops.heavy_fraction(optimize.nnls(columns, row)[0]) for row in centred]

    return compare("nnls, 50,000 of 12 x 12", ours, peer, 2000)


def bilinear() -> list[Row]:
    height, mass, _ = eluting_heights(50_000, 12, 10)
    clusters, patterns = o18jax.Clusters.from_dense(height, mass=mass), averagine_pattern(mass, 10)
    some, random = clusters.take(np.arange(2000)), np.random.default_rng(0)

    def interval() -> np.ndarray:
        found = o18jax.fit(some, "bilinear", purity=PURITY, bootstrap=1000)
        return np.column_stack([found[end] / (1 + found[end]) for end in ("ratio_low", "ratio_high")])

    return [
        compare(
            "bilinear, 50,000 of 12 x 10",
            lambda: o18jax.fit(clusters, "bilinear", purity=PURITY)["heavy_fraction"],
            lambda n: scipy_loops.bilinear(height[n], patterns[n], PURITY)[0],
            2000,
        ),
        compare(
            "bilinear, 1,000 replicates",
            interval,
            lambda n: scipy_loops.bootstrap(height[n], patterns[n], PURITY, 1000, random),
            10,
        ),
    ]


def markov() -> Row:
    spots = Spots(ratio_sd=0.0)
    clusters = simulate_replicates(spots, 5000)
    height, pattern = clusters.heights.reshape(-1, 6, 10), clusters.patterns("averagine", 10)[0]
    return compare(
        "markov, 5,000 of 6 x 10",
        lambda: o18jax.fit(clusters, "markov", purity=spots.purity, o17=spots.o17)["ratio"],
        lambda n: scipy_loops.markov(height[n], pattern, spots.purity, spots.o17)[0],
        30,
    )


def robust() -> list[Row]:
    """No other program has this model. Its clusters are a simulated run's, and it learns from them too."""
    with tempfile.TemporaryDirectory() as name:
        write_run(Path(name), Mixture(ions=20_000, identified=0.5, minutes=36), 0, Instrument())
        clusters = o18jax.extract(Path(name, "run.mzML"), ids=Path(name, "ids.tsv"))
    rows: list[Row] = []
    for job, flags in (("robust", {}), ("robust, 200 replicates", {"bootstrap": 200})):
        work = partial(o18jax.fit, clusters, **flags)
        rows.append(
            {
                "job": f"{job}, {len(clusters):,} LC-MS ions",
                "o18jax, us": 1e6 * fastest(work, 3) / len(clusters),
            }
            | {"busy cores": busy_cores(work, 1)}
        )
    return rows


if __name__ == "__main__":
    show("Time per cluster", [solver_alone(), nnls_model(), *bilinear(), markov(), *robust()])
