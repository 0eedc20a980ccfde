"""The work of `gpu_compile.py`, which starts it with JAX's CUDA plugin in reach.

Small jobs are started to learn which kernels they call, and with what. The engine then plans and
compiles each kernel for the card, as it would for a large job.
"""

import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import jax
import numpy as np
from jax.experimental import topologies

import o18jax
from benchmarks.harness import show
from benchmarks.samples import PURITY, eluting_heights
from o18jax.data.settings import ExtractSettings
from o18jax.engine import chunks
from o18jax.engine.compiling import memory_bytes
from o18jax.engine.devices import working_bytes
from o18jax.engine.kernel import Kernel
from o18jax.extraction import extract_run
from o18jax.model_table import MODELS
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.runs import simulate_run

PROBLEMS, SPECTRA = 1_000_000, 12
A100 = Path(__file__).with_name("a100.txtpb").read_text()
_LAUNCH = re.compile(r" (?:fusion|custom-call|sort)\(")


class Call(NamedTuple):
    kernel: Kernel[Any, Any]
    given: Any
    shared: Any

    @property
    def name(self) -> str:
        return self.kernel.function.__name__


class Card:
    """An A100's memory as JAX would report it: by default it allows itself three quarters."""

    platform = "gpu"

    def memory_stats(self) -> dict[str, float]:
        return {"bytes_limit": 0.75 * int(re.findall(r"device_memory_size: (\d+)", A100)[0])}


def calls_of(job: Callable[[], object]) -> list[Call]:
    """The first call of each kernel that a job runs."""
    calls, run = {}, Kernel.run

    def noting(kernel: Kernel[Any, Any], given: Any, shared: Any = None, **rest: Any) -> Any:
        calls.setdefault(kernel, Call(kernel, given, shared))
        return run(kernel, given, shared, **rest)

    with patch.object(Kernel, "run", noting):
        job()
    return list(calls.values())


def extraction() -> None:
    run = simulate_run(Mixture(ions=300, minutes=2), Instrument(), 0)[0]
    extract_run(run, None, ExtractSettings(device="cpu"))


def placeholders(function: Callable[..., Any], kernel: Any, arguments: Any, _: Any) -> Any:
    """Outputs of the right shapes, without compiling for the CPU. As failures, they lead to later stages."""
    shapes = jax.eval_shape(partial(function, kernel), *arguments)
    return jax.tree.map(
        lambda like: np.full(like.shape, 0 if like.dtype == bool else SPECTRA, like.dtype), shapes
    )


def fit(model: str) -> None:
    height, mass, _ = eluting_heights(4, SPECTRA, 10)
    replicates = 40 if model in ("bilinear", "robust") else 0
    clusters = o18jax.Clusters.from_dense(height, mass=mass)
    with (
        patch("o18jax.engine.kernel.call_compiled", placeholders),
        np.errstate(all="ignore"),
        patch("o18jax.models.robust.stages.compile_side_by_side"),
    ):
        o18jax.fit(clusters, model, purity=PURITY, bootstrap=replicates, device="cpu")


def describe(call: Call, card: Any) -> dict[str, object]:
    """The first chunk of a large job. Launches are counted in the code, so a loop's body counts once."""
    kernel, given, shared = call
    counts = np.full(PROBLEMS, SPECTRA if kernel.row_inputs else 0)
    with patch.object(
        chunks, "working_bytes", lambda _: working_bytes(Card())
    ):  # an absent card has no memory
        first, *later = kernel.plan(given, shared, counts, (card,))
    code = kernel.compiled_for(given, shared, first, (card,))
    return {
        "kernel": call.name,
        "batch": first.tiles * first.tile,
        "calls": 1 + len(later),
        "MB": memory_bytes(code) / 1e6,
        "launches": len(_LAUNCH.findall(code.as_text())),
    }


if __name__ == "__main__":
    jobs = {"extraction": extraction} | {model: partial(fit, model) for model in MODELS}
    [card] = topologies.get_topology_desc("a100", "cuda", topology="1x1x1", target_config=A100).devices
    for name in sys.argv[1:] or jobs:
        show(f"{name}, for {PROBLEMS:,} problems", [describe(call, card) for call in calls_of(jobs[name])])
