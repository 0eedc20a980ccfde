"""Compiles each function once for each shape, and spares later processes the tracing.

JAX's persistent cache holds machine code, but to look it up a function must first be traced and lowered,
which takes longer than a small job's work. So where that cache is on, the lowered form is kept beside it.
"""

import hashlib
import threading
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from o18jax.engine.devices import compiler_options, platform_of

_locks: dict[Hashable, threading.Lock] = {}
_compiled: dict[Hashable, Any] = {}


def call_compiled(
    function: Callable[..., Any], static: Hashable, arguments: tuple[Any, ...], device: Any
) -> Any:
    """`function(static, *arguments)`, where `static` is a tree of tuples, functions and plain values."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = (tree, *map(jax.typeof, leaves))

    def flat(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    key = (static, shapes, device)
    with _locks.setdefault(key, threading.Lock()):  # two threads may meet a new shape together
        if key not in _compiled:
            path = _stored_at(static, repr((shapes, platform_of(device))))
            traced = _exported(flat, leaves, path, platform_of(device)) if path else flat
            _compiled[key] = jax.jit(traced).lower(*leaves).compile(compiler_options(device))
    return _compiled[key](*leaves)


def _stored_at(static: Hashable, shapes: str) -> Path | None:
    """Only the package's own functions are stored, since only their changes would be noticed."""
    folder, (parts, tree) = jax.config.values["jax_compilation_cache_dir"], jax.tree.flatten(static)
    foreign = any(callable(part) and not part.__module__.startswith("o18jax.") for part in parts)
    if foreign or not folder or "://" in folder:
        return None
    named = [(part.__module__, part.__qualname__) if callable(part) else part for part in parts]
    text = repr((_code_version(), tree, named, shapes))
    return Path(folder, f"lowered-{hashlib.sha256(text.encode()).hexdigest()}")


@cache
def _code_version() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return " ".join(
        [hashlib.sha256(sources).hexdigest(), *map(version, ("jax", "jaxlib", "blackjax", "optax"))]
    )


def _exported(
    function: Callable[..., Any], leaves: list[Any], path: Path, platform: str
) -> Callable[..., Any]:
    """A file that is missing or damaged is made again, and one that cannot be written is done without."""
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return jax.export.deserialize(bytearray(stored[32:])).call
    data = jax.export.export(jax.jit(function), platforms=[platform])(*leaves).serialize()
    partial = path.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        partial.write_bytes(hashlib.sha256(data).digest() + data)
        partial.replace(path)
    return jax.export.deserialize(data).call
