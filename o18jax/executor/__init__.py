"""Every thread and every process that o18jax starts, under one budget of cores."""

from o18jax.executor.processes import CrashError, RemoteError, WorkerProcess
from o18jax.executor.threads import (
    Background,
    ahead,
    as_finished,
    chosen_cores,
    core_budget,
    even_blocks,
    in_threads,
    usable_cores,
)

__all__ = [
    "Background",
    "CrashError",
    "RemoteError",
    "WorkerProcess",
    "ahead",
    "as_finished",
    "chosen_cores",
    "core_budget",
    "even_blocks",
    "in_threads",
    "usable_cores",
]
