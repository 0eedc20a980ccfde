"""Lets a caller watch long work. Nothing is shown unless it asks."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
Watcher = Callable[[str | None, int, int], None]  # a new stage's name, steps done, steps in all

_watcher: ContextVar[Watcher] = ContextVar("watcher", default=lambda *_: None)


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def unwatched() -> AbstractContextManager[None]:
    """Hides the stages and steps of the work within this block."""
    return watching(lambda *_: None)


def announce(stage: str) -> None:
    """Tells the watcher that a new stage begins."""
    _watcher.get()(stage, 0, 0)


def track(items: Iterable[Item], total: int) -> Iterator[Item]:
    """Yields the items, and reports each to the watcher as a step of the present stage."""
    for done, item in enumerate(items, 1):
        _watcher.get()(None, done, total)
        yield item
