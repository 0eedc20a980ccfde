"""Does a cohort's work here, in local processes or on a Dask cluster."""

import gc
import logging
import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from queue import SimpleQueue
from typing import Any

from o18jax.data.errors import InputError
from o18jax.workflow.aside import Aside, CrashError
from o18jax.workflow.cohort.task import Work, attempt
from o18jax.workflow.process import prepare_process

Outcomes = Iterator[tuple[Work, str]]  # each with the cause of its failure, if any
Workers = Callable[[Sequence[Work]], Outcomes]

_CRASHED = (
    "its worker process died twice, perhaps for want of memory. Run the command again, with fewer workers."
)
_PATIENCE, _REMINDER = 3.0, 300.0  # seconds without a worker before that is said, and said again


def in_this_process(works: Sequence[Work]) -> Outcomes:
    return ((work, attempt(work)) for work in works)


def in_worker(work: Work) -> str:
    prepare_process()
    gc.enable()
    return attempt(work)


def visible_gpus(device: str) -> list[str]:
    from o18jax.engine.devices import find_devices

    count = sum(found.platform == "gpu" for found in find_devices(device))
    named = os.environ.get("CUDA_VISIBLE_DEVICES")
    return (named.split(",") if named else [str(number) for number in range(count)])[:count]


@contextmanager
def local_workers(count: int | None, device: str) -> Iterator[Workers]:
    """The processes start with their first work, and last through all steps."""
    idle, processes = SimpleQueue[Aside](), list[Aside]()

    def do(work: Work) -> str:
        process = idle.get()
        try:
            for _ in range(2):
                try:
                    return next(process.map(in_worker, [work]))
                except CrashError:
                    process.stop()
            return f"{work.entry.run}: {_CRASHED}"
        finally:
            idle.put(process)

    def run(works: Sequence[Work]) -> Outcomes:
        if works and not processes:
            gpus = visible_gpus(device)
            places = [{"CUDA_VISIBLE_DEVICES": gpu} for gpu in gpus[:count]] or [{}] * (count or 1)
            processes.extend(stack.enter_context(Aside(environment=place)) for place in places)
            for process in processes:
                idle.put(process)
        pool = ThreadPoolExecutor(max(len(processes), 1))
        stack.callback(pool.shutdown, wait=False, cancel_futures=True)
        sent = {pool.submit(do, work): work for work in works}
        return ((sent[future], future.result()) for future in as_completed(sent))

    with ExitStack() as stack:
        yield run


@contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    """The workers need the same paths as the caller."""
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
        yield partial(_on_dask, client, address)


def _on_dask(client: Any, address: str, works: Sequence[Work]) -> Outcomes:
    """Dask itself moves a lost worker's task to another."""
    import distributed

    sent = {client.submit(in_worker, work, pure=False): work for work in works}
    finished, due = distributed.as_completed(sent, loop=client.loop), time.monotonic() + _PATIENCE
    while sent:
        for future in finished.next_batch(block=False):
            work, due = sent.pop(future), time.monotonic() + _PATIENCE
            try:
                yield work, future.result()
            except distributed.KilledWorker:
                yield (
                    work,
                    f"{work.entry.run}: several workers were lost with it, perhaps for want of memory.",
                )
            except Exception as error:
                if client.status != "running":
                    raise InputError(
                        f"{address}: the Dask scheduler was lost. Run the command again to resume."
                    ) from None
                yield (
                    work,
                    f"Dask could not run the task ({error!r}). Check that its workers have this o18jax.",
                )
            future.release()  # or Dask would do it again, should its worker be lost
        if sent and time.monotonic() > due:
            idle = client.status == "running" and not client.nthreads()
            due = time.monotonic() + (_REMINDER if idle else _PATIENCE)
            if idle:
                logging.getLogger("o18jax").warning(
                    f"Waiting for workers: the scheduler {address} has none for {len(sent)} runs. "
                    f"Start one with `dask worker {address} --nthreads 1`, or wait for your cluster's jobs."
                )
        time.sleep(0.05)
