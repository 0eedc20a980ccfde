"""Where kernels run, and in what precision."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax

from o18jax.executor import chosen_cores

Devices = tuple[Any, ...]  # of one kind; they run one compiled kernel together

_CPU_TILE_BYTES = 1 << 21  # a tile's working set should stay near the core's cache
_GPU_MEMORY_SHARE = 0.75  # of what JAX may allocate; the rest allows for fragmentation
_SMALL_GPU_BYTES = 4 << 30
_GPU_BLOCK_FACTOR = 16

# XLA's defaults suit large neural networks. With these, short sums run along the batch in wide vectors,
# and a term behind `optimization_barrier` is computed once rather than once for each reader.
# Each core has a chunk of its own, so no operation is split among them.
# The older emitters of fused loops compile in about half the time.
CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
}


class NoDeviceError(RuntimeError):
    pass


def find_devices(choice: str) -> Devices:
    """The devices of the kind `cpu` or `gpu`. `auto` takes the GPUs if JAX can start any.

    Of unlike cards, only those like the first are taken.
    """
    failure = start_failure()
    try:
        found = jax.local_devices(backend=None if choice == "auto" else choice)
    except RuntimeError as error:
        raise NoDeviceError(_describe_missing(choice, failure, str(error))) from None
    if failure and choice == "auto" and found[0].platform == "cpu":
        warn_of_fallback(failure)
    return tuple(device for device in found if device.device_kind == found[0].device_kind)


@cache
def start_failure() -> str:
    """Starts JAX's back ends. Returns JAX's message if one fails, as on a busy card, and else nothing."""
    try:
        jax.local_devices()
    except RuntimeError as error:
        platforms = jax.config.values["jax_platforms"]
        jax.config.update("jax_platforms", "cpu")
        try:
            jax.local_devices()
        finally:
            jax.config.update("jax_platforms", platforms)
        return " ".join(str(error).split())
    return ""


@cache
def warn_of_fallback(failure: str) -> None:
    """Logs, once in a process, that `auto` has taken the CPU in the place of a GPU that failed."""
    logging.getLogger("o18jax").warning(
        "Warning: the GPU could not be started, so the CPU does the work. JAX says: %s", failure
    )


def _describe_missing(choice: str, failure: str, cause: str) -> str:
    if failure and choice == "gpu":
        return f"JAX could not start the GPU. Free the card, or use the device cpu. JAX says: {failure}"
    advice = (
        "For an NVIDIA card, install o18jax with its extra 'gpu'."
        if choice == "gpu"
        else "Add cpu to $JAX_PLATFORMS."
    )
    return f"JAX finds no {choice.upper()} on this machine. {advice} JAX says: {cause}"


def working_bytes(device: Any) -> int:
    """The memory that one tile may work in: about a core's cache, or most of a card."""
    if device.platform == "cpu":
        return _CPU_TILE_BYTES
    # The allocator that takes memory only as needed gives no statistics.
    return int(_GPU_MEMORY_SHARE * ((device.memory_stats() or {}).get("bytes_limit") or _SMALL_GPU_BYTES))


def block_size(on_cpu: int, choice: str) -> int:
    """How much a stage should take on at once. A core does best with small blocks, and a card with large."""
    return on_cpu if find_devices(choice)[0].platform == "cpu" else on_cpu * _GPU_BLOCK_FACTOR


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
