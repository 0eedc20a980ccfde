"""Compiles each function once for each shape and device."""

import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any

import jax
from jax.stages import Compiled

from o18jax.engine import cache_keys, kernel_cache

_locks: dict[Hashable, threading.Lock] = {}
_compiled: dict[Hashable, Compiled] = {}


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
            with suppress(OSError):
                return kernel_cache.load(pointer, device)
        return kernel_cache.compile_and_store(of_leaves, leaves, pointer, device)

    # Equality alone would confuse 1 with 1.0, and the description alone two objects with one repr.
    key = function, static, tree, cache_keys.describe(call), cache_keys.jax_settings(), device
    with _locks.setdefault(key, threading.Lock()):  # two threads may meet a new shape together
        if key not in _compiled:
            _compiled[key] = load_or_compile()
    return _compiled[key](*leaves)
