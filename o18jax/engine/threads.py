"""Work on the host, spread over the cores. NumPy and XLA release Python's lock while they compute."""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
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


def ahead(work: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    """As `map`, but each result is made in another thread while the caller works on the one before."""
    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(work, item) for item in items[:1])
        for item in items[1:]:
            coming.append(pool.submit(work, item))
            yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()


def behind(work: Callable[[Item], object], items: Iterable[Item]) -> None:
    """Works on each item in another thread, while this one makes the next."""
    with ThreadPoolExecutor(1) as pool:
        last: Future[object] = pool.submit(lambda: None)
        for item in items:
            last.result()
            last = pool.submit(work, item)
            del item
        last.result()
