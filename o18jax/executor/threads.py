"""The threads of o18jax, and the budget of cores that they share.

A thread holds one of the budget's cores while it works, and gives it back while it waits for another thread.
So however the work is nested, no more threads compute at once than the budget has cores. Only the default
budget, which is all the cores, has a spare thread. NumPy, XLA and Arrow release Python's lock while they
compute, which is why threads help.
"""

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from threading import Semaphore
from typing import Any, ParamSpec, Self, TypeVar

from loky import cpu_count

from o18jax.progress import track

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_CORES = 8  # unless more are asked for; beyond it, threads mostly wait for Python's lock


class _Budget:
    def __init__(self, cores: int, threads: int) -> None:
        self.cores, self.threads = cores, threads
        self._free = Semaphore(threads - 1)  # the thread that leads the job holds the first

    def run(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Does work in one of the executor's threads, as soon as a core is free."""
        _chosen_budget.set(self)
        with self._free:
            return work(*arguments)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Lends this thread's core to the others."""
        self._free.release()
        try:
            yield
        finally:
            self._free.acquire()


_chosen_budget: ContextVar[_Budget | None] = ContextVar("budget", default=None)


@cache
def _default_budget() -> _Budget:
    """The cores that the CPU affinity and a container's quota allow, and a spare thread for waits on I/O."""
    cores = min(cpu_count(), _MOST_CORES)
    return _Budget(cores, cores + (cores > 1))


def _budget() -> _Budget:
    return _chosen_budget.get() or _default_budget()


@contextmanager
def core_budget(cores: int | None) -> Iterator[None]:
    """Limits the work within this block to so many cores. None leaves the present limit."""
    token = _chosen_budget.set(_Budget(cores, cores) if cores else _chosen_budget.get())
    try:
        yield
    finally:
        _chosen_budget.reset(token)


def usable_cores() -> int:
    return _budget().cores


def chosen_cores() -> int | None:
    """The limit that was set with `core_budget`, or None if the job may use what the system allows."""
    return None if _budget() is _default_budget() else usable_cores()


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """The results of `work` for all items, in order, computed on the budget's cores."""
    budget = _budget()
    if len(items) <= 1:
        return list(map(work, items))
    if budget.threads == 1:
        return list(track(map(work, items), len(items)))
    with budget.waiting(), _pool(budget.threads) as pool:
        return list(track(pool.map(partial(budget.run, work), items), len(items)))


def as_finished(
    wait_for: Callable[[Item], Result], items: Iterable[Item], at_once: int
) -> Iterator[tuple[Item, Result]]:
    """Each item with its result, as they end. This is for calls that only wait, and so take no core."""
    with _pool(at_once, join=False) as pool:
        begun = {pool.submit(wait_for, item): item for item in items}
        yield from ((begun[future], future.result()) for future in as_completed(begun))


class Background:
    """A context that does one piece of work at a time in another thread, while the caller goes on."""

    def __enter__(self) -> Self:
        self._budget, self._pool = _budget(), ThreadPoolExecutor(1)
        self._begun: Future[Any] | None = None
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        with self._budget.waiting():
            self._pool.shutdown(cancel_futures=failure is not None)
        if failure is None:
            self.wait()

    def start(
        self, work: Callable[Arguments, object], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> None:
        """Begins a piece of work, once the piece before it is done."""
        self.wait()
        self._begun = self._pool.submit(self._budget.run, partial(work, *args, **kwargs))

    def wait(self) -> Any:
        """Returns the result of the work that was begun last, or raises its error."""
        begun, self._begun = self._begun, None
        with self._budget.waiting():
            return begun.result() if begun else None


def ahead(work: Callable[[Item], Result], items: Sequence[Item]) -> Generator[Result, None, None]:
    """Like `map`, but each result is made in the background while the caller uses the one before it."""
    with Background() as background:
        for number, item in enumerate(items):
            ready = [background.wait()] if number else []
            background.start(work, item)
            while ready:
                yield ready.pop()  # popped, so that only the caller keeps it in memory
        if items:
            yield background.wait()


def even_blocks(count: int, most: int) -> list[slice]:
    """Cuts rows into one or more blocks of nearly equal size, so that no core is left with a long one."""
    blocks = max(-(-count // most), 1)
    return [slice(count * block // blocks, count * (block + 1) // blocks) for block in range(blocks)]


@contextmanager
def _pool(threads: int, *, join: bool = True) -> Iterator[ThreadPoolExecutor]:
    """A pool that drops the work that it has not begun, if the caller fails or is interrupted."""
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(wait=join, cancel_futures=True)
