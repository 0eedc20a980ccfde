"""Sends a cohort's work to a Dask scheduler."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from o18jax.data.errors import InputError
from o18jax.workflow.cohort.task import Work
from o18jax.workflow.cohort.workers import Outcomes, Workers, in_worker

_PATIENCE, _REMINDER = 3.0, 300.0  # seconds without a worker before that is said, and said again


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
