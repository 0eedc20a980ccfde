"""Compiles each function once for each shape and device.

Even from the cache, a kernel takes a tenth of a second to load. So a job can `preload` those that it needed
last time.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax

from o18jax.engine import kernel_cache
from o18jax.engine.devices import NoDeviceError, compiler_options, find_devices

_locks: dict[Hashable, threading.Lock] = {}
_compiled: dict[Hashable, Any] = {}
_needed: dict[Any, list[str]] = {}  # of each device, the pointers of the kernels that were called, in order


def call_compiled(
    function: Callable[..., Any], static: Hashable, arguments: tuple[Any, ...], device: Any
) -> Any:
    """`function(static, *arguments)`, where `static` is a tree of tuples, functions and plain values."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = (tree, *map(jax.typeof, leaves))

    def flat(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    def load() -> Any:
        if not (pointer := kernel_cache.pointer_of(static, repr(shapes), device)):
            return jax.jit(flat).lower(*leaves).compile(compiler_options(device))
        _needed.setdefault(device, []).append(pointer.name)
        with suppress(OSError):
            return _once(pointer, partial(kernel_cache.load, pointer, device))
        return kernel_cache.compile_and_store(flat, leaves, pointer, device)

    return _once((static, shapes, device), load)(*leaves)


@contextmanager
def preload(job: Hashable, choice: str) -> Iterator[None]:
    """Another thread loads the kernels that this job needed last time, and the list is renewed at its end."""

    def load_each(listing: Path) -> None:
        with suppress(OSError):  # the job itself will mend the fault
            for pointer in map(listing.with_name, kernel_cache.read(listing).decode().split()):
                if not ended.is_set():
                    _once(pointer, partial(kernel_cache.load, pointer, device))

    try:
        device = find_devices(choice)[0]
        listing = kernel_cache.pointer_of(job, "job", device)
    except NoDeviceError:  # the job itself will report it
        listing = None
    if not listing:
        yield
        return
    ended, loader = threading.Event(), threading.Thread(target=load_each, args=[listing])
    loader.start()
    try:
        yield
    finally:
        ended.set()
        loader.join()
    if device in _needed:
        kernel_cache.write(listing, "\n".join(_needed[device]).encode())


def _once(key: Hashable, make: Callable[[], Any]) -> Any:
    with _locks.setdefault(key, threading.Lock()):  # two threads may meet a new shape together
        if key not in _compiled:
            _compiled[key] = make()
    return _compiled[key]
