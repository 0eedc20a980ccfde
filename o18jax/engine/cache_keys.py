"""Spells out what a compiled kernel depends on, as text that is the same in every process."""

import os
import platform
import sys
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
import numpy as np

from o18jax.engine.devices import CPU_OPTIONS, Devices
from o18jax.version import source_digest

_COMPILERS = ("jax", "jaxlib")
_TRACED_LIBRARIES = ("blackjax", "ml-dtypes", "numpy", "optax", "scipy")  # their functions or constants
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU part")
# JAX's settings with these words in their names change no code. All others count, so a new one is not missed.
_INERT_SETTINGS = (
    "_cache",
    "_log_",
    "_logging",
    "traceback",
    "default_device",
    "async_dispatch",
    "jax_platforms",
)
_CONTAINERS = (tuple, list, dict)
_SCALARS = (type(None), bool, int, float, complex, str, bytes)


def describe(value: object) -> str:
    """A tree of values as text. It tells 1 from 1.0 and True, and each kind of NamedTuple from the others."""
    return " ".join(
        _full_name(part) if _is_own_definition(part) else f"{_full_name(type(part))}:{part!r}"
        for part in _parts(value)
    )


def is_fully_described(value: object) -> bool:
    """Whether `describe` and `source_versions` together determine a tree of values.

    They do not if it holds a closure, a function from outside the package, or an object whose repr may
    leave something out.
    """
    return all(
        type(part) in _SCALARS
        or isinstance(part, np.number | np.bool_)
        or any(part is container for container in _CONTAINERS)
        or _is_own_definition(part)
        for part in _parts(value)
    )


def array_types(arrays: Any) -> Any:
    """The same tree, with each array replaced by its dtype, its shape and whether it is weakly typed."""

    def spelled(array: Any) -> str:
        kind = jax.typeof(array)
        return f"{kind.dtype}{kind.shape}{' weak' if kind.weak_type else ''}"

    return jax.tree.map(spelled, arrays)


def jax_settings() -> str:
    """JAX's settings in this thread that may change a kernel, such as x64 and the matmul precision."""
    settings = jax.config.values
    return repr([(name, settings[name]) for name in _effective(tuple(settings))])


@cache
def source_versions() -> tuple[str, ...]:
    """The versions of all code that runs while a kernel is traced."""
    return source_digest(), platform.python_version(), *map(_installed, _TRACED_LIBRARIES)


def target(devices: Devices) -> tuple[object, ...]:
    """The compiler and the hardware that machine code is for. Unlike machines may share one home folder."""
    compiler = *map(_installed, _COMPILERS), os.environ.get("XLA_FLAGS"), CPU_OPTIONS
    hardware = [(device.device_kind, device.id) for device in devices]
    return *compiler, _processor(), devices[0].client.platform_version, hardware


def _parts(value: object) -> Iterator[object]:
    """The leaves of a tree in order, with each container's type and length before its items."""
    if isinstance(value, _CONTAINERS):
        yield from (type(value), len(value))
        for item in value.items() if isinstance(value, dict) else value:
            yield from _parts(item)
    else:
        yield value


def _full_name(definition: Any) -> str:
    return f"{definition.__module__}.{definition.__qualname__}"


def _is_own_definition(part: object) -> bool:
    """Whether this is a function or class at the top level of one of the package's modules."""
    module, name = str(getattr(part, "__module__", "")), getattr(part, "__qualname__", "")
    return (
        callable(part) and module.startswith("o18jax.") and getattr(sys.modules[module], name, None) is part
    )


@cache
def _effective(settings: tuple[str, ...]) -> list[str]:
    return sorted(name for name in settings if not any(word in name for word in _INERT_SETTINGS))


@cache
def _installed(library: str) -> str:
    return f"{library} {version(library)}"


@cache
def _processor() -> tuple[str, ...]:
    """The processor's model and instruction sets or, where those are unknown, the machine's name."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        if known := tuple(line for line in takewhile(str.strip, lines) if line.startswith(_PROCESSOR_LINES)):
            return known
    return platform.machine(), platform.node()
