"""Sends a cohort's work to a Dask scheduler.

If any worker declares the resource `GPU`, it extracts and fits, and the others read for it.
"""

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from o18jax.data.errors import InputError
from o18jax.executor import chosen_cores
from o18jax.workflow.cohort.task import Work
from o18jax.workflow.cohort.workers import (
    Outcomes,
    Workers,
    do_in_worker,
    finish_in_worker,
    prepare_in_worker,
)

_PATIENCE, _REMINDER = 3.0, 300.0  # seconds between looks at the workers, and between complaints of none


@contextmanager
def dask_workers(address: str) -> Iterator[Workers]:
    """The workers of a Dask scheduler, which need the same paths as the caller. Dask is an optional extra."""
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
        yield partial(_on_dask, _Dispatcher(distributed, client, address))


class _Dispatcher:
    """Knows the cluster's workers, and gives each work to those that suit it."""

    def __init__(self, distributed: Any, client: Any, address: str) -> None:
        self.distributed, self.client, self.address = distributed, client, address
        self.readers: dict[str, int] = {}  # the threads at each address
        self.fitters, self.has_had_gpus = 0, False  # a lost one is waited for, as its job may be renewed
        self._reading: list[Any] = []

    def check_scheduler(self) -> None:
        if self.client.status != "running":
            raise InputError(f"{self.address}: the Dask scheduler was lost. Run the command again to resume.")

    def look(self) -> None:
        """Asks the scheduler which workers it has now."""
        try:
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
        except Exception:  # what a closing client raises depends on the moment; its work will tell of it
            return
        self.readers = {at: one["nthreads"] for at, one in workers.items() if not one["resources"].get("GPU")}
        self.fitters = len(workers) - len(self.readers)
        self.has_had_gpus |= self.fitters > 0

    def has_room(self, under_way: int) -> bool:
        """Whether another run may be sent now.

        Readers that are ahead of the GPUs wait, or their spectra would pile up. And no run queues for a
        reader, since Dask would give it to an idle GPU.
        """
        self._reading = [future for future in self._reading if not future.done()]
        threads = sum(self.readers.values()) or max(self.fitters, 1)
        return not self.has_had_gpus or (
            len(self._reading) < threads and under_way < threads + 2 * self.fitters
        )

    def send(self, work: Work) -> Any:
        self.check_scheduler()
        submit = partial(self.client.submit, pure=False)
        if not self.has_had_gpus:
            return submit(do_in_worker, work, chosen_cores())
        preferred = {"workers": list(self.readers), "allow_other_workers": True} if self.readers else {}
        self._reading.append(prepared := submit(prepare_in_worker, work, chosen_cores(), **preferred))
        return submit(finish_in_worker, work, prepared, chosen_cores(), resources={"GPU": 1})

    def complaint(self, runs: int) -> str:
        """A message that asks for workers, or nothing while some can finish a run."""
        if self.client.status != "running" or (self.fitters if self.has_had_gpus else self.readers):
            return ""
        kind, flag = ("with a GPU ", " --resources GPU=1") if self.has_had_gpus else ("", "")
        return (
            f"Waiting for workers: the scheduler {self.address} has none {kind}for {runs} runs. Start one "
            f"with `dask worker {self.address} --nthreads 1{flag}`, or wait for your cluster's jobs."
        )


def _on_dask(dispatcher: _Dispatcher, works: Sequence[Work]) -> Outcomes:
    """Sends the work as there is room, and yields each outcome. Dask itself moves a lost worker's task."""
    waiting, sent = deque(works), dict[Any, Work]()
    finished = dispatcher.distributed.as_completed(loop=dispatcher.client.loop)
    next_look, next_complaint = time.monotonic() + _PATIENCE, 0.0
    dispatcher.look()
    while waiting or sent:
        while waiting and dispatcher.has_room(len(sent)):
            finished.add(future := dispatcher.send(waiting[0]))
            sent[future] = waiting.popleft()
        for future in finished.next_batch(block=False):
            work = sent.pop(future)
            yield work, _failure_of(future, work, dispatcher)
            future.release()  # or Dask would do it again, should its worker be lost
        if time.monotonic() > next_look:
            dispatcher.look()
            next_look = time.monotonic() + _PATIENCE
            if (
                sent
                and next_look > next_complaint
                and (complaint := dispatcher.complaint(len(sent) + len(waiting)))
            ):
                logging.getLogger("o18jax").warning(complaint)
                next_complaint = next_look + _REMINDER
        time.sleep(0.05)


def _failure_of(future: Any, work: Work, dispatcher: _Dispatcher) -> str:
    try:
        return str(future.result() or "")
    except InputError as error:
        return str(error)
    except dispatcher.distributed.KilledWorker:
        return f"{work.entry.run}: several workers were lost with it, perhaps for want of memory."
    except Exception as error:
        dispatcher.check_scheduler()
        return f"Dask could not run the task ({error!r}). Check that its workers have this o18jax."
