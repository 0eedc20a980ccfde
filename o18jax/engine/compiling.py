"""Compiles each function once for each shape and kind of device, and calls it.

Several devices run one program together. Each gets an equal part of the second axis of the function's first
argument, and all of its other arguments. Their outputs are joined along the second axis.
"""

import threading
from collections.abc import Callable, Hashable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding
from jax.stages import Compiled

from o18jax.engine import cache_keys, kernel_cache
from o18jax.engine.devices import Devices

Function = Callable[..., Any]

_DIVIDED, _WHOLE = PartitionSpec(None, "device"), PartitionSpec()

_locks: dict[Hashable, threading.Lock] = {}
_compiled: dict[Hashable, Compiled] = {}
_cards = threading.Lock()  # one call may fill their memory, so threads take turns


def call_compiled(function: Function, static: Hashable, arguments: tuple[Any, ...], devices: Devices) -> Any:
    """Returns `function(static, *arguments)`, from arrays on the host to arrays on the host.

    `static` is a tree of tuples, functions and plain values.
    """
    code = compiled(function, static, arguments, devices)
    with nullcontext() if devices[0].platform == "cpu" else _cards:
        return jax.device_get(code(*jax.tree.leaves(arguments)))


def compiled(function: Function, static: Hashable, arguments: tuple[Any, ...], devices: Devices) -> Compiled:
    """The code of a call, which takes the leaves of its arguments. Only their shapes and types matter."""
    leaves, tree = jax.tree.flatten(arguments)
    call = function, static, cache_keys.array_types(arguments)

    def of_leaves(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    def load_or_compile() -> Compiled:
        if pointer := kernel_cache.pointer_of(call, devices):
            with suppress(OSError):
                return kernel_cache.load(pointer, devices)
        placed, shardings = _placed(of_leaves, arguments, devices)
        return kernel_cache.compile_and_store(placed, leaves, shardings, pointer, devices)

    # Equality alone would confuse 1 with 1.0, and the description alone two objects with one repr.
    key = function, static, tree, cache_keys.describe(call), cache_keys.jax_settings(), devices
    with _locks.setdefault(key, threading.Lock()):  # two threads may meet a new shape together
        if key not in _compiled:
            _compiled[key] = load_or_compile()
    return _compiled[key]


def memory_bytes(code: Compiled) -> int:
    """The memory that a call takes on each of its devices, or 0 if the back end does not tell."""
    with suppress(jax.errors.JaxRuntimeError):
        if sizes := code.memory_analysis():
            return int(sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes)
    return 0


def _placed(of_leaves: Function, arguments: tuple[Any, ...], devices: Devices) -> tuple[Function, Any]:
    """The function as the devices run it, and where the leaves of its arguments lie."""
    if len(devices) == 1:
        return of_leaves, SingleDeviceSharding(devices[0])
    mesh, (divided, whole) = Mesh(devices, ("device",)), map(jax.tree.leaves, (arguments[0], arguments[1:]))
    parts = (_DIVIDED,) * len(divided) + (_WHOLE,) * len(whole)
    # The devices never talk to each other, so JAX need not track which values differ among them.
    on_each = jax.shard_map(of_leaves, mesh=mesh, in_specs=parts, out_specs=_DIVIDED, check_vma=False)
    return on_each, tuple(map(partial(NamedSharding, mesh), parts))
