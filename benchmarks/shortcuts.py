"""What each shortcut buys: the same jobs, with JAX's own function or glibc's default in its place."""

import os
import tempfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib import import_module
from multiprocessing import get_context
from pathlib import Path

import jax
import jax.numpy as jnp
from jaxtyping import Array

from benchmarks.harness import command, fastest, in_turns, show


def threefry(counter: Array) -> Array:
    draw = jax.vmap(lambda seed: jax.random.bits(jax.random.key(seed), dtype=jnp.uint64))
    return draw(counter.ravel()).reshape(counter.shape)


# For each of the engine's functions: its replacement, and the jobs that it bears on.
REPLACEMENTS = {
    "fusion.computed_once": (lambda value: value, ("robust", "bootstrap")),
    "elementary.log": (jnp.log, ("robust",)),
    "elementary.normal_cdf": (jax.scipy.special.ndtr, ("robust",)),
    "elementary.scramble": (threefry, ("bootstrap", "bootstrap of 4 spectra")),
}
ROUNDS = 9


def replace(replaced: str | None) -> None:
    """Puts JAX's function in the place of one of the engine's. Call it before the models are imported."""
    os.environ["O18JAX_CACHE"] = "off"
    if replaced:
        module, name = replaced.split(".")
        setattr(import_module(f"o18jax.engine.{module}"), name, REPLACEMENTS[replaced][0])


@cache
def jobs() -> dict[str, Callable[[], object]]:
    """The jobs to be timed. Their modules are imported only here, after `replace` has run."""
    from benchmarks.samples import eluting_heights
    from o18jax import Clusters, fit

    height, mass, _ = eluting_heights(8000, 12, 10)
    many = Clusters.from_dense(height, mass=mass)
    long, short = (
        Clusters.from_dense(height[:1000, rows], mass=mass[:1000]) for rows in (slice(12), slice(4, 8))
    )
    return {
        "robust": lambda: fit(many),
        "bootstrap": lambda: fit(long, "bilinear", bootstrap=1000),
        "bootstrap of 4 spectra": lambda: fit(short, "bilinear", bootstrap=1000),
    }


def seconds(job: str) -> float:
    return fastest(jobs()[job], 1)


def worker(replaced: str | None) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, get_context("spawn"), replace, (replaced,))


def without_limit_on_arenas(folder: Path) -> dict[str, object]:
    command("simulate", "--ions", 30_000, "--minutes", 50, "-o", folder)
    job = partial(command, "quantify", folder / "run.mzML", "--ids", folder / "ids.tsv", "-o", folder / "out")
    default = {"MALLOC_ARENA_MAX": "0"}
    own, other = in_turns({"limited": job, "default": partial(job, environment=default)}).values()
    ratios = {
        "times as long": other.seconds / own.seconds,
        "times the memory": other.megabytes / own.megabytes,
    }
    return {"without": "the limit on arenas", "job": "quantify"} | ratios


if __name__ == "__main__":
    rows = []
    with worker(None) as ours:
        for name, (_, affected) in REPLACEMENTS.items():
            with worker(name) as other:
                for job in affected:
                    # In turns, so that a busy spell slows both alike.
                    turns = [
                        [pool.submit(seconds, job).result() for pool in (ours, other)] for _ in range(ROUNDS)
                    ]
                    own, replaced = map(min, zip(*turns, strict=True))
                    rows.append({"without": name, "job": job, "times as long": replaced / own})
    with tempfile.TemporaryDirectory() as name:
        rows.append(without_limit_on_arenas(Path(name)))
    show("Warm, the best of several turns", rows)
