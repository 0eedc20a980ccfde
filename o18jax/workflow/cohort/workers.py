"""Runs tasks in local processes or on a Dask cluster. Each yields every task with its failure, if any."""

import multiprocessing
import os
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from o18jax.data.errors import InputError
from o18jax.workflow.cohort.task import Task, perform

Outcomes = Iterator[tuple[Task, str]]
_CRASHED = "its worker process died, perhaps for want of memory. Run the command again, with fewer workers."


def visible_gpus(device: str) -> list[str]:
    from o18jax.engine.devices import find_devices

    count = sum(found.platform == "gpu" for found in find_devices(device))
    named = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (named.split(",") if named else [str(number) for number in range(count)])[:count]


def run_locally(tasks: Sequence[Task], workers: int | None, gpus: Sequence[str]) -> Outcomes:
    """Each worker is a pool of its own, so that a crash names its task and spares the others'."""
    count = min(workers or len(gpus), len(gpus)) if gpus else workers or 1
    waiting, idle = list(reversed(tasks)), list(range(count))
    pools: dict[int, ProcessPoolExecutor] = {}
    running: dict[Future[str], tuple[int, Task]] = {}
    try:
        while waiting or running:
            while waiting and idle:
                slot, task = idle.pop(), waiting.pop()
                if slot not in pools:
                    gpu = gpus[slot] if gpus else None
                    pools[slot] = ProcessPoolExecutor(
                        1, multiprocessing.get_context("spawn"), _start_worker, (gpu,)
                    )
                try:
                    running[pools[slot].submit(perform, task)] = (slot, task)
                except BrokenProcessPool:  # it died between two tasks
                    pools.pop(slot).shutdown()
                    waiting.append(task)
                    idle.append(slot)
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, task = running.pop(future)
                idle.append(slot)
                if isinstance(future.exception(), BrokenProcessPool):
                    pools.pop(slot).shutdown()
                    yield task, f"{task.entry.run}: {_CRASHED}"
                else:
                    yield task, future.result()
    finally:
        for pool in pools.values():
            pool.shutdown(wait=not running, cancel_futures=True)


def run_on_dask(tasks: Sequence[Task], address: str) -> Outcomes:
    """Dask itself moves a dead worker's task to another. The workers need the same paths as the caller."""
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask. Install o18jax with its extra 'cluster'.") from None
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        sent = {client.submit(perform, task, pure=False): task for task in tasks}
        for future in distributed.as_completed(sent, loop=client.loop):
            try:
                yield sent[future], future.result()
            except distributed.KilledWorker:
                yield sent[future], f"{sent[future].entry.run}: {_CRASHED}"
            except Exception as error:
                yield (
                    sent[future],
                    f"Dask could not run the task ({error!r}). Check that its workers have this o18jax.",
                )


def _start_worker(gpu: str | None) -> None:
    if gpu is not None:
        os.environ["CUDA_VISIBLE_DEVICES"] = gpu
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    """A parent that was killed cannot end its workers."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
