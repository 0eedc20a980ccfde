"""Work on the host, spread over the cores. NumPy and XLA release Python's lock while they compute."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from o18jax.engine.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], threads: int = 0) -> list[Result]:
    if len(items) == 1:
        return [work(items[0])]
    pool = ThreadPoolExecutor(threads or usable_cores())
    try:
        return list(track(pool.map(work, items), len(items)))
    finally:
        pool.shutdown(cancel_futures=True)
