"""Does a cohort's work in this process or in local ones.

With GPUs, CPU workers read and extract the runs, and hand them to one worker for each GPU. Only as many runs
are under way as there are workers and one more for each GPU, so readers that are ahead wait.
"""

import gc
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from queue import SimpleQueue
from typing import Any

from o18jax.data.errors import InputError, describe_internal_error
from o18jax.executor import usable_cores
from o18jax.executor.processes import Aside, CrashError
from o18jax.workflow.cohort.task import Work, as_failure_of, attempt
from o18jax.workflow.process import prepare_process

Outcomes = Iterator[tuple[Work, str]]  # each with the cause of its failure, if any
Workers = Callable[[Sequence[Work]], Outcomes]
Environment = Mapping[str, str]

_CRASHED = "its worker process died twice, perhaps for want of memory. Try again with fewer workers."
_PRELOADED = ("o18jax.extraction", "o18jax.models.table")


def in_this_process(works: Sequence[Work]) -> Outcomes:
    return ((work, attempt(work)) for work in works)


def in_worker(work: Work) -> str:
    _begin()
    return attempt(work)


@contextmanager
def local_workers(count: int | None, device: str) -> Iterator[Workers]:
    """The processes start with the first work, and last through all steps."""
    with ExitStack() as stack:
        crews: list[tuple[_Crew, _Crew]] = []

        def run(works: Sequence[Work]) -> Outcomes:
            if not works:
                return iter(())
            crews[:] = crews or [_hire(stack, count, device)]
            readers, fitters = crews[0]
            pool = ThreadPoolExecutor(len(readers) + 2 * len(fitters))
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            sent = {pool.submit(_do, work, readers, fitters): work for work in works}
            return ((sent[future], future.result()) for future in as_completed(sent))

        yield run


class _Crew:
    """Processes that take work in turn. One that dies is replaced, and its work is tried once more."""

    def __init__(self, processes: Sequence[Aside]) -> None:
        self._size, self._idle = len(processes), SimpleQueue[Aside]()
        for process in processes:
            self._idle.put(process)

    def __len__(self) -> int:
        return self._size

    def call(self, function: Callable[[Any], Any], item: Any, work: Work) -> Any:
        process = self._idle.get()
        try:
            for _ in range(2):
                try:
                    return next(process.map(function, [item]))
                except CrashError:
                    process.stop()
            raise InputError(f"{work.entry.run}: {_CRASHED}")
        finally:
            self._idle.put(process)


def _do(work: Work, readers: _Crew, fitters: _Crew) -> str:
    try:
        if not fitters:
            return str(readers.call(in_worker, work, work))
        fitters.call(finish_in_worker, (work, readers.call(prepare_in_worker, work, work)), work)
    except InputError as error:
        return str(error)
    except Exception as error:
        return describe_internal_error(error)
    return ""


def _hire(stack: ExitStack, count: int | None, device: str) -> tuple[_Crew, _Crew]:
    """The devices are looked for in a worker, since that takes memory on each GPU for as long as it lives."""

    def started(environments: Sequence[Environment]) -> list[Aside]:
        processes = [stack.enter_context(Aside(*_PRELOADED, environment=own)) for own in environments]
        for process in processes:
            process.start()
        return processes

    on_cpu = {"JAX_PLATFORMS": "cpu"}
    first, *others = started([on_cpu if device == "cpu" else {}] + [on_cpu] * ((count or 1) - 1))
    try:
        places = next(first.map(_device_environments, [device]))
    except CrashError as cause:
        raise InputError(f"JAX could not be started ({cause}). `o18jax doctor` may tell why.") from None
    if not places:
        return _Crew([first, *others]), _Crew([])
    first.stop()
    more = (count or max(usable_cores() // 2, len(places))) - len(others)
    return _Crew(others + started([on_cpu] * more)), _Crew(started(places))


def _device_environments(choice: str) -> list[Environment]:
    """One for each device that a worker should own. Forced host devices stand in for GPUs, in tests."""
    from o18jax.engine.devices import find_devices
    from o18jax.models.table import check_device

    _begin()
    check_device(choice)
    devices = find_devices(choice)
    if devices[0].platform == "cpu":
        single = re.sub(r"--xla_force_host_platform_device_count=\d+", "", os.environ.get("XLA_FLAGS", ""))
        return [{"XLA_FLAGS": single} for _ in devices if len(devices) > 1]
    named = os.environ.get("CUDA_VISIBLE_DEVICES", "").split(",")
    return [{"CUDA_VISIBLE_DEVICES": named[at] if named[0] else str(at)} for at in range(len(devices))]


def prepare_in_worker(work: Work) -> Any:
    _begin()
    with as_failure_of(work):
        return work.prepare()


def finish_in_worker(item: tuple[Work, Any]) -> None:
    work, prepared = item
    _begin()
    with as_failure_of(work):
        work.finish(prepared)


def _begin() -> None:
    prepare_process()
    gc.enable()
