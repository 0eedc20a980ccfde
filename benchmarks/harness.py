"""Timing, memory and tables, for all benchmarks."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import psutil

# Real and independently simulated runs. They are not part of the project: see docs/accuracy.md.
REFERENCE = Path(os.environ.get("O18JAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))


class Usage(NamedTuple):
    seconds: float
    megabytes: float  # the most that the process and its children held together
    cores: float  # busy on average


def fastest(work: Callable[[], object], repeats: int = 5) -> float:
    """Seconds. The best of several, so that neither compilation nor a busy moment counts."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def busy_cores(work: Callable[[], object], repeats: int = 5) -> float:
    """How many this process keeps busy, on average."""
    start, before = time.perf_counter(), time.process_time()
    for _ in range(repeats):
        work()
    return (time.process_time() - before) / (time.perf_counter() - start)


def measure(*arguments: object, environment: Mapping[str, str] = {}) -> Usage:
    """Runs `python ARGUMENTS` as a whole process."""
    command, most = [sys.executable, *map(str, arguments)], 0
    start, before = time.perf_counter(), sum(os.times()[2:4])
    with tempfile.TemporaryFile("w+") as log:
        process = subprocess.Popen(command, env={**os.environ, **environment}, stdout=log, stderr=log)
        waiter = threading.Thread(target=process.wait)
        waiter.start()
        while waiter.is_alive():
            waiter.join(0.1)  # looking more often would take a core's time from the job
            most = max(most, _resident(process.pid))
        if process.returncode:
            log.seek(0)
            raise subprocess.SubprocessError(log.read())
    seconds = time.perf_counter() - start
    return Usage(seconds, most / 1e6, (sum(os.times()[2:4]) - before) / seconds)


def command(*arguments: object, environment: Mapping[str, str] = {}) -> Usage:
    return measure("-m", "o18jax", *arguments, environment=environment)


def in_turns(jobs: Mapping[str, Callable[[], Usage]], rounds: int = 3) -> dict[str, Usage]:
    """Each job's best time and most memory. They take turns, so that a busy spell slows all alike."""
    # The first round fills the compile cache and the system's cache of files.
    _, *results = ({name: job() for name, job in jobs.items()} for _ in range(rounds + 1))
    return {
        name: min(result[name] for result in results)._replace(
            megabytes=max(result[name].megabytes for result in results)
        )
        for name in jobs
    }


def outside_kernels(*arguments: object) -> float:
    """The share of a command's time in which no kernel runs. No device can shorten that."""
    with tempfile.NamedTemporaryFile("r") as record:
        usage = measure("-m", "benchmarks.kernel_share", record.name, *arguments)
        return 1 - float(record.read()) / usage.seconds


def show(title: str, rows: Sequence[Mapping[str, object]]) -> None:
    def figure(value: float) -> str:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    table = pd.DataFrame(rows).to_string(index=False, float_format=figure, na_rep="")
    print(f"\n{title}\n{table}", flush=True)


def _resident(pid: int) -> int:
    """Until a new child runs its own program it shows its parent's memory, which must not count twice."""
    try:
        process = psutil.Process(pid)
        children = [
            one
            for one in process.children(recursive=True)
            if one.cmdline() != psutil.Process(one.ppid()).cmdline()
        ]
        return sum(member.memory_info().rss for member in (process, *children))
    except psutil.Error:
        return 0
