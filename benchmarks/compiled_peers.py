"""The NNLS solver and the bootstrap of `bilinear`, warm, each in turns with a Numba loop on all cores.

Usage: scripts/benchmark compiled_peers [nnls] [bootstrap]

The peers get their design matrices ready-made, and o18jax builds them as it goes. Its bootstrap is a whole
call of `o18jax.fit`, with the fit itself and its table.
"""

import sys
import time
from collections.abc import Callable

import numpy as np

import o18jax
from benchmarks.harness import show
from benchmarks.peers import scipy_loops
from benchmarks.peers.fused_bootstrap import fused_bootstrap
from benchmarks.peers.fused_nnls import fused_nnls
from benchmarks.samples import PURITY, eluting_heights
from benchmarks.solvers import NNLS_SOLVER
from o18jax.chemistry.isotopes import averagine_pattern
from o18jax.models.batch import Peaks

Row = dict[str, object]
Job = Callable[[], np.ndarray]


def timed(work: Job) -> tuple[float, float]:
    """The seconds that pass, and those that the cores spend."""
    start, before = time.perf_counter(), time.process_time()
    work()
    return time.perf_counter() - start, time.process_time() - before


def compare(job: str, ours: Job, peer: Job, rounds: int) -> Row:
    """Each side's best of several turns. Both give the same quantity, so they can be seen to agree."""
    found, expected = ours(), peer()
    (own, own_cpu), (other, other_cpu) = np.min([[timed(ours), timed(peer)] for _ in range(rounds)], axis=0)
    return {
        "job": job,
        "o18jax, us": 1e6 * own / len(found),
        "Numba, us": 1e6 * other / len(found),
        "times as long": own / other,
        "times the CPU time": own_cpu / other_cpu,
        "median difference": np.median(np.abs(found - expected)),
    }


def designs(patterns: np.ndarray) -> np.ndarray:
    return np.array([scipy_loops.design(pattern, PURITY) for pattern in patterns])


def nnls() -> Row:
    height, mass, _ = eluting_heights(400_000, 1, 12)
    peaks = Peaks(height / 1e5, averagine_pattern(mass, 12))
    columns = designs(peaks.pattern)
    return compare(
        "NNLS solver, 400,000 of 12 peaks",
        lambda: NNLS_SOLVER.run(peaks).x,
        lambda: fused_nnls(columns, peaks.height[:, 0]),
        rounds=20,
    )


def bootstrap() -> Row:
    height, mass, _ = eluting_heights(4000, 12, 10)
    clusters, columns = o18jax.Clusters.from_dense(height, mass=mass), designs(averagine_pattern(mass, 10))

    def ours() -> np.ndarray:
        found = o18jax.fit(clusters, "bilinear", purity=PURITY, bootstrap=1000)
        return np.column_stack([1 / (1 + 1 / found[end].clip(1e-300)) for end in ("ratio_low", "ratio_high")])

    job = "bilinear, 1,000 replicates, 4,000 of 12 x 10"
    return compare(job, ours, lambda: fused_bootstrap(columns, height, 1000), rounds=5)


if __name__ == "__main__":
    jobs = {"nnls": nnls, "bootstrap": bootstrap}
    show("Time per cluster", [jobs[name]() for name in sys.argv[1:] or jobs])
