"""Compiled kernels in files, in the folder of JAX's own cache.

That cache finds machine code by the lowered function, and tracing and lowering take longer than a small job's
work. So each kernel has two files here. A small *pointer* is named after the kernel, its shapes and the
package's source. The code that it points to is named after the lowered function, and so outlasts changes to
other parts of the source.
"""

import hashlib
import os
import pickle
import platform
import uuid
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
import jaxlib.version
from jax.experimental import serialize_executable

from o18jax.engine.devices import CPU_OPTIONS, compiler_options

_LIBRARIES = ("blackjax", "optax")  # whose functions are traced into kernels
_PROCESSOR_LINES = ("model name", "flags", "Features", "CPU part")


def pointer_of(static: Hashable, shapes: str, device: Any) -> Path | None:
    """Only the package's own functions have one, since only their changes would be noticed."""
    folder, (parts, tree) = jax.config.values["jax_compilation_cache_dir"], jax.tree.flatten(static)
    foreign = any(callable(part) and not part.__module__.startswith("o18jax.") for part in parts)
    if foreign or not folder or "://" in folder:
        return None
    named = [(part.__module__, part.__qualname__) if callable(part) else part for part in parts]
    return Path(folder, _file_name(_code_version(), _target(device), tree, named, shapes))


def load(pointer: Path, device: Any) -> Any:
    """Raises OSError if it is missing or damaged."""
    return _load_code(pointer.with_name(read(pointer).decode()), device)


def compile_and_store(function: Any, leaves: list[Any], pointer: Path, device: Any) -> Any:
    """What JAX takes from its own cache cannot be serialised again. A new name keeps it from finding any."""
    function.__name__ = f"kernel_{uuid.uuid4().hex}"
    lowered = jax.jit(function).lower(*leaves)
    code = pointer.with_name(_file_name(_target(device), lowered.as_text().replace(function.__name__, "")))
    try:
        compiled = _load_code(code, device)
    except OSError:
        compiled = _compile(lowered, device)
        with suppress(ValueError, NotImplementedError, jax.errors.JaxRuntimeError):  # not every backend can
            write(code, pickle.dumps(serialize_executable.serialize(compiled)))
    write(pointer, code.name.encode())
    return compiled


def _compile(lowered: Any, device: Any) -> Any:
    """Without the origin of each operation, which is a quarter of the file and is parsed at every load."""
    from jax.extend.mlir import passmanager

    module = lowered.compiler_ir()
    with module.context:
        passmanager.PassManager.parse("builtin.module(strip-debuginfo)").run(module.operation)
    return lowered.compile(compiler_options(device))


def _load_code(path: Path, device: Any) -> Any:
    try:
        code, inputs, outputs = pickle.loads(read(path))
        return serialize_executable.deserialize_and_load(code, inputs, outputs, device.client, [device])
    except Exception as error:  # whatever is wrong with it, compiling again mends it
        raise OSError(f"{path} cannot be loaded") from error


def read(path: Path) -> bytes:
    stored = path.read_bytes()
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        raise OSError(f"{path} is damaged")
    return stored[32:]


def write(path: Path, data: bytes) -> None:
    """A file that cannot be written is done without."""
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        unfinished.write_bytes(hashlib.sha256(data).digest() + data)
        unfinished.replace(path)


def _file_name(*parts: object) -> str:
    return f"o18jax-{hashlib.sha256(repr(parts).encode()).hexdigest()}"


@cache
def _code_version() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return " ".join([hashlib.sha256(sources).hexdigest(), *map(version, _LIBRARIES)])


def _target(device: Any) -> tuple[object, ...]:
    """All that machine code depends on, beside the function. Unlike machines may share one home folder."""
    efforts = sorted((name, str(value)) for name, value in jax.config.values.items() if "optimiz" in name)
    compiler = jax.__version__, jaxlib.version.__version__, os.environ.get("XLA_FLAGS"), efforts, CPU_OPTIONS
    return *compiler, _processor(), device.client.platform_version, device.device_kind, device.id


@cache
def _processor() -> tuple[str, ...]:
    """Its model and instruction sets, or where those are unknown the machine's name."""
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        if known := tuple(line for line in takewhile(str.strip, lines) if line.startswith(_PROCESSOR_LINES)):
            return known
    return platform.machine(), platform.node()
