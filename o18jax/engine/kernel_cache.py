"""Keeps compiled kernels in files, in the folder of JAX's own cache.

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
from o18jax.engine.devices import compiler_options

# Not every backend can serialise its code, and not every tree of outputs can be pickled.
_NOT_SERIALISABLE = (
    ValueError,
    NotImplementedError,
    AttributeError,
    pickle.PicklingError,
    jax.errors.JaxRuntimeError,
)


def pointer_of(call: object, device: Any) -> Path | None:
    """The pointer for a function with its static values and the types of its arguments.

    There is none without a cache folder, or if the call could change without changing the pointer's name.
    """
    if not cache_keys.is_fully_described(call):
        return None
    key = cache_keys.describe(call), cache_keys.source_versions(), cache_keys.jax_settings()
    return cache_files.path_for("pointer", *key, cache_keys.target(device))


def load(pointer: Path, device: Any) -> Compiled:
    """Loads the code that a pointer names. Raises OSError if either file is missing or damaged."""
    return _load_code(pointer.with_name(cache_files.read(pointer).decode()), device)


def compile_and_store(
    function: Callable[..., Any], leaves: list[Any], pointer: Path | None, device: Any
) -> Compiled:
    """Traces a function of arrays, loads or compiles its code, and makes the pointer name that code."""
    lowered, text = _lower(function, leaves)
    inputs_and_outputs = cache_keys.describe(cache_keys.array_types((leaves, lowered.out_info)))
    key = text, inputs_and_outputs, cache_keys.jax_settings(), cache_keys.target(device)
    if not (code := cache_files.path_for("code", *key)):
        return _compile(lowered, device)
    try:
        compiled = _load_code(code, device)
    except OSError:
        compiled = _compile(lowered, device)
        with suppress(*_NOT_SERIALISABLE):
            cache_files.write(code, pickle.dumps(serialize_executable.serialize(compiled)))
    if pointer:
        cache_files.write(pointer, code.name.encode())
    return compiled


def _lower(function: Callable[..., Any], leaves: list[Any]) -> tuple[Lowered, str]:
    """The lowered function and its text, which shows every input and every constant that it closes over."""

    def kernel(*leaves: Any) -> Any:
        return function(*leaves)

    # Code that JAX takes from its own cache cannot be serialised again. Under a new name it finds none.
    kernel.__name__ = f"kernel_{uuid.uuid4().hex}"
    # Were unused inputs pruned, two functions that read different inputs could have the same text.
    lowered = jax.jit(kernel, keep_unused=True).lower(*leaves)
    return lowered, lowered.as_text().replace(kernel.__name__, "kernel")


def _compile(lowered: Lowered, device: Any) -> Compiled:
    return lowered.compile(compiler_options(device))


def _load_code(path: Path, device: Any) -> Compiled:
    stored = cache_files.read(path)
    try:
        code, inputs, outputs = pickle.loads(stored)
        compiled: Compiled = serialize_executable.deserialize_and_load(
            code, inputs, outputs, device.client, [device]
        )
    except Exception as error:  # whatever is wrong with the file, compiling again mends it
        raise OSError(f"{path} cannot be loaded") from error
    return compiled
