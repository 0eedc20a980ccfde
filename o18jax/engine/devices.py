"""Where kernels run, and in what precision."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax

from o18jax.executor import chosen_cores

_CPU_TILE_BYTES = 1 << 21  # a tile's working set should stay near the core's cache
_GPU_MEMORY_SHARE = 64  # kernels hold many intermediates the size of their input
_SMALL_GPU_BYTES = 4 << 30

# XLA's defaults suit large neural networks. With these, short sums run along the batch in wide vectors,
# and a term behind `optimization_barrier` is computed once rather than once for each reader.
# Each core has a chunk of its own, so no operation is split among them.
CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}


class NoDeviceError(RuntimeError):
    pass


def find_devices(choice: str) -> list[Any]:
    """The devices of the kind `cpu` or `gpu`. `auto` takes the GPUs if JAX has any."""
    try:
        return list(jax.local_devices(backend=None if choice == "auto" else choice))
    except RuntimeError:
        raise NoDeviceError(
            f"JAX finds no {choice.upper()} on this machine. Use the device auto, or for an NVIDIA card "
            "install o18jax with its extra 'gpu'."
        ) from None


def tile_bytes(device: Any) -> int:
    """How many bytes of input one tile may work in."""
    if device.platform == "cpu":
        return _CPU_TILE_BYTES
    # The allocator that takes memory only as needed gives no statistics.
    return int((device.memory_stats() or {}).get("bytes_limit") or _SMALL_GPU_BYTES) // _GPU_MEMORY_SHARE


def compiler_options(device: Any) -> dict[str, Any]:
    """XLA's options for compiling a kernel on this device. They change the speed alone."""
    return _known_cpu_options(device, chosen_cores()) if device.platform == "cpu" else {}


@cache
def _known_cpu_options(device: Any, cores: int | None) -> dict[str, Any]:
    """The options that this release of XLA accepts. One of them holds its compiler to so many cores."""
    wanted = CPU_OPTIONS | ({"xla_cpu_parallel_codegen_split_count": cores} if cores else {})
    with jax.default_device(device):
        probe = jax.jit(lambda x: jax.lax.optimization_barrier(x + 1) * 2).lower(1.0)

    def work(options: dict[str, Any]) -> bool:
        try:
            probe.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return wanted if work(wanted) else {name: value for name, value in wanted.items() if work({name: value})}


@contextmanager
def full_precision(bits: int = 64) -> Iterator[None]:
    """Sets JAX's precision for this thread and this block only, which leaves the caller's settings alone."""
    with jax.enable_x64(bits == 64), jax.default_matmul_precision("highest"):
        yield
