"""Keeps compiled kernels in files.

JAX's cache can be asked only after tracing and lowering, which take longer than a small job's work. So a
kernel has two files here. A small *pointer* is named after all that tracing depends on, and so is found
without tracing. It holds the name of the *code*, which is named after the lowered function, and so outlasts
changes to other parts of the source.
"""

import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
from jax.experimental import serialize_executable
from jax.stages import Compiled, Lowered

from o18jax.engine import cache_files, cache_keys
from o18jax.engine.devices import Devices, compiler_options

# Not every backend can serialise its code, and not every tree of outputs can be pickled.
_NOT_SERIALISABLE = (
    ValueError,
    NotImplementedError,
    AttributeError,
    pickle.PicklingError,
    jax.errors.JaxRuntimeError,
)


def pointer_of(call: object, devices: Devices) -> Path | None:
    """The pointer for a function with its static values and the types of its arguments.

    There is none without a cache folder, or if the call could change without changing the pointer's name.
    """
    if not cache_keys.is_fully_described(call):
        return None
    key = cache_keys.describe(call), cache_keys.source_versions(), cache_keys.jax_settings()
    return cache_files.path_for("pointer", *key, cache_keys.target(devices))


def load(pointer: Path, devices: Devices) -> Compiled:
    """Loads the code that a pointer names. Raises OSError if either file is missing or damaged."""
    return _load_code(pointer.with_name(cache_files.read(pointer).decode()), devices)


def compile_and_store(
    function: Callable[..., Any], leaves: list[Any], shardings: Any, pointer: Path | None, devices: Devices
) -> Compiled:
    """Traces a function of arrays, loads or compiles its code, and makes the pointer name that code."""
    lowered, text = _lower(function, leaves, shardings)
    inputs_and_outputs = cache_keys.describe(cache_keys.array_types((leaves, lowered.out_info)))
    key = text, inputs_and_outputs, cache_keys.jax_settings(), cache_keys.target(devices)
    if not (code := cache_files.path_for("code", *key)):
        return _compile(lowered, devices)
    try:
        compiled = _load_code(code, devices)
    except OSError:
        compiled = _compile(lowered, devices)
        with suppress(*_NOT_SERIALISABLE):
            cache_files.write(code, pickle.dumps(serialize_executable.serialize(compiled)))
    if pointer:
        cache_files.write(pointer, code.name.encode())
    return compiled


def _lower(function: Callable[..., Any], leaves: list[Any], shardings: Any) -> tuple[Lowered, str]:
    """The lowered function and its text, which shows every input and every constant that it closes over."""

    def kernel(*leaves: Any) -> Any:
        return function(*leaves)

    # Code that JAX takes from its own cache cannot be serialised again. Under a new name it finds none.
    kernel.__name__ = f"kernel_{uuid.uuid4().hex}"
    # Were unused inputs pruned, two functions that read different inputs could have the same text.
    lowered = jax.jit(kernel, in_shardings=shardings, keep_unused=True).lower(*leaves)
    return lowered, lowered.as_text().replace(kernel.__name__, "kernel")


def _compile(lowered: Lowered, devices: Devices) -> Compiled:
    return lowered.compile(compiler_options(devices[0]))


def _load_code(path: Path, devices: Devices) -> Compiled:
    stored = cache_files.read(path)
    try:
        code, inputs, outputs = pickle.loads(stored)
        compiled: Compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, devices[0].client, devices
        )
    except Exception as error:  # whatever is wrong with the file, compiling again mends it
        raise OSError(f"{path} cannot be loaded") from error
    return compiled
