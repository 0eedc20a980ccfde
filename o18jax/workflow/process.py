"""What only a process of our own may set: its memory, its threads and JAX's compile cache."""

import ctypes
import gc
import os
import sys
from pathlib import Path

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # from malloc.h
_LARGE_KERNELS = ("mixed", "bayes")  # loading these is mostly malloc, so threads would queue for one arena


def prepare_process(model: object = None) -> None:
    """JAX's defaults go into the environment, so that JAX need not be loaded and workers inherit them."""
    gc.set_threshold(1_000_000)  # at Python's default, a tenth of a job goes into searching for cycles
    _keep_freed_memory(arenas=8 if model in _LARGE_KERNELS else 1)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no matrix is large, and its idle threads spin
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")  # each chunk has a thread already
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR") or _private_folder()
    if not folder:
        return
    for name, value in (
        ("jax_compilation_cache_dir", folder),
        ("jax_enable_compilation_cache", False),  # the kernels have files of their own there
    ):
        os.environ[name.upper()] = str(value)
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)


def _keep_freed_memory(arenas: int) -> None:
    """glibc would hand each large temporary array back to the system, and fault the next one in afresh."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_MAX, 0)
        mallopt(_TRIM_THRESHOLD, 256 << 20)
        mallopt(_ARENA_MAX, arenas)  # each keeps freed memory of its own


def _private_folder() -> str | None:
    """Whoever can write to the cache can run code as this user."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "o18jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return str(folder) if private and os.access(folder, os.W_OK) else None
