"""What a job may use of the machine, and the settings that only a process of our own may change."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral

from threadpoolctl import threadpool_limits

from o18jax.data.errors import InputError
from o18jax.executor import core_budget, usable_cores

_M_ARENA_MAX = -8  # see mallopt(3)


@dataclass(frozen=True, kw_only=True)
class Resources:
    threads: int | None = None  # the most cores to use; by default those that the system allows

    def __post_init__(self) -> None:
        if self.threads is not None and not (isinstance(self.threads, Integral) and self.threads > 0):
            raise InputError(f"threads must be a whole number from 1 up, not {self.threads!r}.")

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Holds the executor, XLA's compiler and NumPy's BLAS to the limit, within this block."""
        if self.threads is None:
            yield
            return
        with core_budget(self.threads), threadpool_limits(1):
            yield


def prepare_process() -> None:
    """Sets up the command's process or a worker. JAX's settings go into the environment, for its children."""
    gc.set_threshold(1_000_000)  # at Python's default, a tenth of a job goes into searching for cycles
    _limit_arenas()
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # no matrix is large, and its idle threads spin
    os.environ.setdefault("JAX_CPU_ENABLE_ASYNC_DISPATCH", "false")  # each chunk has a thread already
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    _configure_jax("jax_enable_compilation_cache", False)  # the kernels have files of their own


def keep_to(device: str) -> None:
    """For the device `cpu`, keeps this process and its children from ever opening a card.

    JAX opens all its devices at once, when the first is asked for. So this must come before any kernel.
    """
    if device == "cpu":
        _configure_jax("jax_platforms", "cpu")


def _configure_jax(name: str, value: object) -> None:
    """Changes one of JAX's settings, whether or not JAX has been imported yet."""
    os.environ[name.upper()] = str(value)
    if "jax" in sys.modules:
        sys.modules["jax"].config.update(name, value)


def _limit_arenas() -> None:
    """Makes threads share glibc's pools of memory, unless the user has set their number.

    By default each thread gets a pool of its own, whose freed arrays no other thread can reuse. A job then
    holds a third more memory, as `benchmarks/shortcuts.py` shows.
    """
    is_ours_to_set = sys.platform == "linux" and "MALLOC_ARENA_MAX" not in os.environ
    if is_ours_to_set and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, max(usable_cores() // 2, 1))
