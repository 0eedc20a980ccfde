"""Does a cohort's work in this process, or in worker processes on this machine.

With GPUs, CPU workers read the runs, and hand them to one worker for each GPU, which extracts and fits them.
Only as many runs are under way as there are workers and one more for each GPU, so readers that are ahead
wait.
"""

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from queue import SimpleQueue
from typing import Any, NamedTuple

from o18jax.data.errors import InputError
from o18jax.engine.devices import find_devices, start_failure, warn_of_fallback
from o18jax.executor import CrashError, WorkerProcess, as_finished, chosen_cores, usable_cores
from o18jax.models.table import check_device
from o18jax.workflow.cohort.task import Work, as_failure_of
from o18jax.workflow.process import Resources, keep_to, prepare_process

Outcomes = Iterator[tuple[Work, str]]  # each piece of work with the cause of its failure, or with nothing
Workers = Callable[[Sequence[Work]], Outcomes]
Environment = Mapping[str, str]

_CRASHED = "its worker process died twice, perhaps for want of memory. Try again with fewer workers."
_ON_CPU = {"JAX_PLATFORMS": "cpu"}


def in_this_process(works: Sequence[Work]) -> Outcomes:
    return (
        (work, _failure_of(work, lambda work: work.finish(work.extract(work.prepare())))) for work in works
    )


@contextmanager
def local_workers(count: int | None, device: str) -> Iterator[Workers]:
    """Workers whose processes start with the first work, and last through all steps of the job."""
    with ExitStack() as stack:
        started_pools = cache(partial(_start_pools, stack, count, device))

        def run(works: Sequence[Work]) -> Outcomes:
            if works:
                pools = started_pools()
                yield from as_finished(pools.do, works, pools.at_once)

        yield run


class _Pool:
    """Processes that take work in turn. One that dies is replaced, and its work is tried once more."""

    def __init__(self, processes: Sequence[WorkerProcess]) -> None:
        self._size, self._idle = len(processes), SimpleQueue[WorkerProcess]()
        for process in processes:
            self._idle.put(process)

    def __len__(self) -> int:
        return self._size

    def call(self, function: Callable[..., Any], work: Work, *arguments: object) -> Any:
        process = self._idle.get()
        try:
            for _ in range(2):
                with suppress(CrashError):
                    return process.call(function, work, *arguments)
            raise InputError(f"{work.entry.run}: {_CRASHED}")
        finally:
            self._idle.put(process)


class _Pools(NamedTuple):
    readers: _Pool
    fitters: _Pool  # one process for each GPU; without any, the readers fit too
    most_cores: int | None  # for all processes together

    @property
    def at_once(self) -> int:
        """How many runs may be under way."""
        wanted = len(self.readers) + 2 * len(self.fitters)
        return min(wanted, self.most_cores or wanted)

    def do(self, work: Work) -> str:
        return _failure_of(work, self._send)

    def _send(self, work: Work) -> None:
        cores = self.most_cores and self.most_cores // self.at_once
        if self.fitters:
            prepared = self.readers.call(prepare_in_worker, work, cores)
            self.fitters.call(finish_in_worker, work, prepared, cores)
        else:
            self.readers.call(do_in_worker, work, cores)


def _failure_of(work: Work, do: Callable[[Work], None]) -> str:
    """Returns the cause of a failure, or nothing. It raises nothing, so that one run never ends a cohort."""
    try:
        with as_failure_of(work):
            do(work)
    except InputError as error:
        return str(error)
    return ""


def _start_pools(stack: ExitStack, count: int | None, device: str) -> _Pools:
    """Starts the workers. One of them looks for the GPUs, since that takes memory on each until it ends."""

    def pool(environments: Sequence[Environment]) -> list[WorkerProcess]:
        return [stack.enter_context(WorkerProcess(environment)) for environment in environments]

    [first], most_cores = pool([_ON_CPU if device == "cpu" else {}]), chosen_cores()
    try:
        devices, failure = first.call(_device_environments, device)
    except CrashError as cause:
        raise InputError(f"JAX could not be started ({cause}). `o18jax doctor` may tell why.") from None
    if failure:
        warn_of_fallback(failure)
    readers = count or (max(usable_cores() // 2, len(devices)) if devices else 1)
    readers = min(readers, most_cores or readers)
    if not devices:
        return _Pools(_Pool([first, *pool([_ON_CPU] * (readers - 1))]), _Pool([]), most_cores)
    first.stop()
    return _Pools(_Pool(pool([_ON_CPU] * readers)), _Pool(pool(devices)), most_cores)


def _device_environments(choice: str) -> tuple[list[Environment], str]:
    """The environment for the worker of each GPU, and JAX's message if the GPUs failed to start.

    In tests, forced host devices stand in for GPUs.
    """
    prepare_process()
    check_device(choice)
    devices = find_devices(choice)
    if devices[0].platform == "cpu":
        single = re.sub(r"--xla_force_host_platform_device_count=\d+", "", os.environ.get("XLA_FLAGS", ""))
        return [{"XLA_FLAGS": single} for _ in devices if len(devices) > 1], start_failure()
    named = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return [{"CUDA_VISIBLE_DEVICES": named[card.id] if named[0] else str(card.id)} for card in devices], ""


def do_in_worker(work: Work, cores: int | None) -> None:
    with _in_worker(work, cores):
        work.finish(work.extract(work.prepare()))  # nested, so that the spectra are freed before the fit


def prepare_in_worker(work: Work, cores: int | None) -> Any:
    with _in_worker(work, cores):
        return work.prepare()


def finish_in_worker(work: Work, prepared: Any, cores: int | None) -> None:
    with _in_worker(work, cores):
        work.finish(work.extract(prepared))


@contextmanager
def _in_worker(work: Work, cores: int | None) -> Iterator[None]:
    prepare_process()
    keep_to(work.device)
    with Resources(threads=cores).applied(), as_failure_of(work):
        yield
