"""What each of the engine's own functions buys: the same fits, with JAX's function in its place."""

from concurrent.futures import ProcessPoolExecutor
from importlib import import_module
from multiprocessing import get_context

import jax
import jax.numpy as jnp
from jaxtyping import Array

from benchmarks.harness import fastest, show


def threefry(counter: Array) -> Array:
    draw = jax.vmap(lambda seed: jax.random.bits(jax.random.key(seed), dtype=jnp.uint64))
    return draw(counter.ravel()).reshape(counter.shape)


REPLACEMENTS = {
    "fusion.computed_once": lambda value: value,
    "elementary.log": jnp.log,
    "elementary.exp": jnp.exp,
    "elementary.normal_cdf": jax.scipy.special.ndtr,
    "elementary.scramble": threefry,
}


def seconds(replaced: str | None) -> dict[str, float]:
    """In a new process, since the models take the engine's functions as they are imported."""
    jax.config.update("jax_compilation_cache_dir", None)
    if replaced:
        module, name = replaced.split(".")
        setattr(import_module(f"o18jax.engine.{module}"), name, REPLACEMENTS[replaced])
    from benchmarks.samples import eluting_heights
    from o18jax import Clusters, fit

    height, mass, _ = eluting_heights(20_000, 12, 10)
    many, some = Clusters.from_dense(height, mass=mass), Clusters.from_dense(height[:1000], mass=mass[:1000])
    return {
        "robust": fastest(lambda: fit(many), 7),
        "markov": fastest(lambda: fit(some, "markov"), 7),
        "bootstrap": fastest(lambda: fit(some, "bilinear", bootstrap=1000), 7),
    }


if __name__ == "__main__":
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        ours, *others = pool.map(seconds, [None, *REPLACEMENTS])
    rows = [
        {"without": name} | {job: times[job] / ours[job] for job in ours}
        for name, times in zip(REPLACEMENTS, others, strict=True)
    ]
    show("Times as long, warm", rows)
