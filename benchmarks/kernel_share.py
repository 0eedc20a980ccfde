"""Runs an o18jax command, and writes down for how many seconds some kernel was running.

Usage: python -m benchmarks.kernel_share FILE ARGUMENTS
"""

import runpy
import sys
import time
from pathlib import Path
from typing import Any

import jax

from o18jax.engine import kernel


def covered(spans: list[tuple[float, float]]) -> float:
    """The length of their union, since kernels run on several threads."""
    seconds, reached = 0.0, 0.0
    for start, end in sorted(spans):
        seconds += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return seconds


def main(record: Path) -> None:
    spans, call = [], kernel.call_compiled

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        outputs = jax.block_until_ready(call(*arguments))
        spans.append((start, time.perf_counter()))
        record.write_text(str(covered(spans)))  # each time, since the command leaves without unwinding
        return outputs

    kernel.call_compiled = timed
    runpy.run_module("o18jax", run_name="__main__")


if __name__ == "__main__":
    main(Path(sys.argv.pop(1)))
