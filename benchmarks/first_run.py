"""What compiling and its cache cost: a first run, and a script beside the command.

Usage: scripts/benchmark first_run first|script|long [FOLDER]

- `first`: `quantify --ids` of a ten-minute run, with an empty cache.
- `script`: the same job from `o18jax.quantify`, run a second time, in turns with the command.
- `long`: `quantify --ids` of a 90-minute run, warm.

FOLDER holds another checkout of o18jax, which then takes turns with this one in `first` and `long`.
"""

import compileall
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

from benchmarks.harness import Usage, in_turns, measure, show
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.workflow.simulating import write_run

SCRIPT = "import sys, o18jax; o18jax.quantify(sys.argv[1], sys.argv[2], output=sys.argv[3])"
THIS = Path(__file__).parents[1]


def python(checkout: Path, cache: str, *arguments: object) -> Usage:
    """Runs Python with the o18jax of this checkout, and not that of the working directory."""
    environment = {"PYTHONPATH": str(checkout), "JAX_COMPILATION_CACHE_DIR": cache}
    return measure("-P", *arguments, environment=environment)


def quantify(checkout: Path, folder: Path, cache: str | None) -> Usage:
    """The command on the folder's run. Without a `cache`, it gets an empty one."""
    with tempfile.TemporaryDirectory() as scratch:
        job = "quantify", folder / "run.mzML", "--ids", folder / "ids.tsv", "-o", Path(scratch, "out")
        return python(checkout, cache or str(Path(scratch, "cache")), "-m", "o18jax", *job)


def script(folder: Path, cache: str) -> Usage:
    with tempfile.TemporaryDirectory() as output:
        return python(THIS, cache, "-c", SCRIPT, folder / "run.mzML", folder / "ids.tsv", output)


def study(kind: str, checkouts: list[Path], folder: Path) -> dict[str, Usage]:
    mixture = Mixture(ions=50_000, identified=0.4, minutes=90) if kind == "long" else Mixture()
    write_run(folder, mixture, 0, Instrument())
    if kind == "first":
        return {str(checkout): quantify(checkout, folder, None) for checkout in checkouts}
    cache = os.environ.get("JAX_COMPILATION_CACHE_DIR") or str(folder / "cache")
    jobs: dict[str, Callable[[], Usage]] = (
        {"script": partial(script, folder, cache)} if kind == "script" else {}
    )
    return in_turns(
        jobs | {str(checkout): partial(quantify, checkout, folder, cache) for checkout in checkouts}
    )


if __name__ == "__main__":
    if sys.argv[1:2] not in (["first"], ["script"], ["long"]):
        sys.exit(__doc__)
    os.environ.pop("O18JAX_CACHE", None)
    checkouts = [THIS, *(Path(name).resolve() for name in sys.argv[2:])]
    for checkout in checkouts:
        compileall.compile_dir(checkout / "o18jax", quiet=1)  # as pip does
    with tempfile.TemporaryDirectory() as name:
        usages = study(sys.argv[1], checkouts, Path(name))
    peer = list(usages.values())[-1]
    rows = [
        {"job": job}
        | usage._asdict()
        | {"CPU seconds": usage.seconds * usage.cores, "of the last's time": usage.seconds / peer.seconds}
        for job, usage in usages.items()
    ]
    show("Whole processes", rows)
