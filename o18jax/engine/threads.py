"""Work on the host, spread over the cores. NumPy and XLA release Python's lock while they compute."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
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


@contextmanager
def ahead(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Iterator[Result]]:
    """As `map`, but each result is made in another thread while the caller works on the one before.

    The first is begun at once.
    """

    def results() -> Iterator[Result]:
        for item in items[1:]:
            coming.append(pool.submit(work, item))
            yield coming.popleft().result()
        while coming:
            yield coming.popleft().result()

    with ThreadPoolExecutor(1) as pool:
        coming = deque(pool.submit(work, item) for item in items[:1])
        yield results()


@contextmanager
def behind(held: int = 1) -> Iterator[Callable[..., None]]:
    """Gives `later(work, *arguments)`, which has another thread do the work while the caller goes on.

    It first waits for earlier work, so that no more than so many pieces are ever `held`.
    """

    def later(work: Callable[..., object], *arguments: object) -> None:
        while len(pending) >= held:
            pending.popleft().result()
        pending.append(pool.submit(work, *arguments))

    with ThreadPoolExecutor(1) as pool:
        pending: deque[Future[object]] = deque()
        yield later
        while pending:
            pending.popleft().result()
