"""Compiles each function once for each shape, and spares later processes the tracing.

JAX's persistent cache holds machine code, but to look it up a function must first be traced and lowered,
which takes longer than a small job's work. So where that cache is on, the lowered form is kept beside it.
Even so a kernel takes a tenth of a second to load, and a job can `preload` those that it needed last time.
"""

import hashlib
import threading
import uuid
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax

from o18jax.engine.devices import compiler_options, find_devices, full_precision, platform_of

_locks: dict[Hashable, threading.Lock] = {}
_compiled: dict[Hashable, Any] = {}
_needed: dict[str, None] = {}  # the files of the kernels that were called, in order


def call_compiled(
    function: Callable[..., Any], static: Hashable, arguments: tuple[Any, ...], device: Any
) -> Any:
    """`function(static, *arguments)`, where `static` is a tree of tuples, functions and plain values."""
    leaves, tree = jax.tree.flatten(arguments)
    shapes = (tree, *map(jax.typeof, leaves))

    def flat(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(tree, leaves))

    def load() -> Any:
        if not (path := _stored_at(static, repr((shapes, platform_of(device))))):
            return jax.jit(flat).lower(*leaves).compile(compiler_options(device))
        _needed[path.name] = None
        return _loaded(path, device, lambda: _exported(flat, leaves, path, platform_of(device)))

    return _once((static, shapes, device), load)(*leaves)


@contextmanager
def preload(job: Hashable, device: str) -> Iterator[None]:
    """Another thread loads the kernels that this job needed last time, and the list is renewed at its end."""

    def load_each(listing: Path) -> None:
        with suppress(OSError, ValueError, RuntimeError):  # the job itself will mend or report the fault
            for path in map(listing.with_name, listing.read_text().split()):
                if not ended.is_set():
                    _loaded(path, find_devices(device)[0], partial(_read, path))

    if not (listing := _stored_at(job, "job")):
        yield
        return
    ended, loader = threading.Event(), threading.Thread(target=load_each, args=[listing])
    loader.start()
    try:
        yield
    finally:
        ended.set()
        loader.join()
    if _needed:
        _write(listing, "\n".join(_needed).encode())


def _once(key: Hashable, make: Callable[[], Any]) -> Any:
    with _locks.setdefault(key, threading.Lock()):  # two threads may meet a new shape together
        if key not in _compiled:
            _compiled[key] = make()
    return _compiled[key]


def _loaded(path: Path, device: Any, read: Callable[[], jax.export.Exported]) -> Any:
    def load() -> Any:
        exported = read()
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in exported.in_avals]
        with full_precision(8 * max(leaf.dtype.itemsize for leaf in shapes)), jax.default_device(device):
            return jax.jit(exported.call).lower(*shapes).compile(compiler_options(device))

    return _once((path, device), load)


def _stored_at(static: Hashable, shapes: str) -> Path | None:
    """Only the package's own functions are stored, since only their changes would be noticed."""
    folder, (parts, tree) = jax.config.values["jax_compilation_cache_dir"], jax.tree.flatten(static)
    foreign = any(callable(part) and not part.__module__.startswith("o18jax.") for part in parts)
    if foreign or not folder or "://" in folder:
        return None
    named = [(part.__module__, part.__qualname__) if callable(part) else part for part in parts]
    text = repr((_code_version(), tree, named, shapes))
    return Path(folder, f"o18jax-{hashlib.sha256(text.encode()).hexdigest()}")


@cache
def _code_version() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return " ".join(
        [hashlib.sha256(sources).hexdigest(), *map(version, ("jax", "jaxlib", "blackjax", "optax"))]
    )


def _exported(
    function: Callable[..., Any], leaves: list[Any], path: Path, platform: str
) -> jax.export.Exported:
    """A file that is missing or damaged is made again."""
    with suppress(OSError):
        return _read(path)
    data = jax.export.export(jax.jit(function), platforms=[platform])(*leaves).serialize()
    _write(path, hashlib.sha256(data).digest() + data)
    return jax.export.deserialize(data)


def _read(path: Path) -> jax.export.Exported:
    stored = path.read_bytes()
    if hashlib.sha256(stored[32:]).digest() != stored[:32]:
        raise OSError(f"{path} is damaged")
    return jax.export.deserialize(bytearray(stored[32:]))


def _write(path: Path, data: bytes) -> None:
    """A file that cannot be written is done without."""
    unfinished = path.with_suffix(f".{uuid.uuid4().hex}")
    with suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        unfinished.write_bytes(data)
        unfinished.replace(path)
