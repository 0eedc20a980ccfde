"""Compiles each function once for each shape and device.

Even from the cache, a kernel takes a tenth of a second to load. So a job can `preload` the kernels that it
needed last time.
"""

import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import jax
from jax.stages import Compiled

from o18jax.engine import cache_files, cache_keys, kernel_cache
from o18jax.engine.devices import NoDeviceError, find_devices

_locks: dict[Hashable, threading.Lock] = {}
_compiled: dict[Hashable, Compiled] = {}  # by the call, or by the pointer that it was loaded from
_needed: dict[Any, list[str]] = {}  # for each device, the pointers of the kernels that were called, in order


def call_compiled(
    function: Callable[..., Any], static: Hashable, arguments: tuple[Any, ...], device: Any
) -> Any:
    """Returns `function(static, *arguments)`. `static` is a tree of tuples, functions and plain values."""
    leaves, tree = jax.tree.flatten(arguments)
    call = function, static, cache_keys.array_types(arguments)

    def of_leaves(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    def load_or_compile() -> Compiled:
        if pointer := kernel_cache.pointer_of(call, device):
            _needed.setdefault(device, []).append(pointer.name)
            with suppress(OSError):
                return _load(pointer, device)
        return kernel_cache.compile_and_store(of_leaves, leaves, pointer, device)

    # Equality alone would confuse 1 with 1.0, and the description alone two objects with one repr.
    key = function, static, tree, cache_keys.describe(call), cache_keys.jax_settings(), device
    return _once(key, load_or_compile)(*leaves)


@contextmanager
def preload(job: Hashable, choice: str) -> Iterator[None]:
    """Loads the kernels of this job's last run in another thread, and renews their list at its end."""

    def load_each(job_list: Path) -> None:
        with suppress(OSError):  # the job itself will compile what is missing
            for name in cache_files.read(job_list).decode().split():
                if not ended.is_set():
                    _load(job_list.with_name(name), device)

    try:
        device = find_devices(choice)[0]
        job_list = kernel_cache.job_list_of(job, device)
    except NoDeviceError:  # the job itself will report it
        job_list = None
    if not job_list:
        yield
        return
    ended, loader = threading.Event(), threading.Thread(target=load_each, args=[job_list])
    loader.start()
    try:
        yield
    finally:
        ended.set()
        loader.join()
    if device in _needed:
        cache_files.write(job_list, "\n".join(_needed[device]).encode())


def _load(pointer: Path, device: Any) -> Compiled:
    return _once((pointer, device), partial(kernel_cache.load, pointer, device))


def _once(key: Hashable, make: Callable[[], Compiled]) -> Compiled:
    with _locks.setdefault(key, threading.Lock()):  # two threads may meet a new shape together
        if key not in _compiled:
            _compiled[key] = make()
    return _compiled[key]
