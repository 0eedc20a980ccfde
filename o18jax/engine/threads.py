"""Work on the host, spread over the cores. NumPy and XLA release Python's lock while they compute."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

from o18jax.engine.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_THREADS = 8
_own = threading.local()


def usable_cores() -> int:
    """In a thread of `in_threads`, its share of them: more threads within it would only take turns."""
    if share := getattr(_own, "cores", 0):
        return share
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item], at_least: int = 1) -> list[Result]:
    """One thread more than there are cores, since some always wait for Python's lock."""
    cores = usable_cores()
    threads = min(max(cores + (cores > 1), at_least), len(items))
    if threads <= 1:
        return list(track(map(work, items), len(items)) if len(items) > 1 else map(work, items))
    share = max(cores // threads, 1)
    pool = ThreadPoolExecutor(threads, initializer=partial(setattr, _own, "cores", share))
    try:
        return list(track(pool.map(work, items), len(items)))
    finally:
        pool.shutdown(cancel_futures=True)


def even_blocks(count: int, most: int) -> list[slice]:
    """At least one. They are of one size, so that no core is left with a long one at the end."""
    blocks = max(-(-count // most), 1)
    return [slice(count * block // blocks, count * (block + 1) // blocks) for block in range(blocks)]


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
