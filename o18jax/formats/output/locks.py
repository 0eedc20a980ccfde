"""The jobs that are at work in an output folder.

Each job holds a lock on a file of its own, which the system releases however the process ends. Beside that
file it posts a notice of who it is and which outputs it claims. Two jobs may run together unless they claim
the same output.
"""

import json
import os
import platform
import random
import shlex
import sys
import time
import uuid
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from o18jax.data.errors import InputError
from o18jax.formats.output.record import RECORD_FOLDER, Record

_TRIES = 6
_LONGEST_PAUSE = 0.1  # seconds between tries
_LONGEST_COMMAND = 300  # characters
_UNSEEN_JOB_SECONDS = 7 * 24 * 3600


class Job(NamedTuple):
    token: str  # in the names of its lock, its notice and its half-written files
    claims: list[str]  # the names of the outputs that it may write or remove
    command: str
    process: int
    host: str
    began: float  # seconds since the epoch

    def describe(self) -> str:
        began = time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(self.began))
        return f"`{self.command}`, process {self.process} on {self.host}, since {began}"


@contextmanager
def registered(folder: Path, claims: Collection[str]) -> Iterator[Job]:
    """Enters a job among those of the folder, or raises an InputError that names a rival for its outputs.

    A job posts its notice before it reads the others, so of two rivals at least one sees the other. If they
    start together, both do. So a job steps back and tries again a few times before it gives up.
    """
    command = shlex.join([Path(program).name for program in sys.argv[:1]] + sys.argv[1:])[:_LONGEST_COMMAND]
    job = Job(uuid.uuid4().hex[:12], sorted(claims), command, os.getpid(), platform.node(), time.time())
    for _ in range(_TRIES):
        with _posted(folder, job):
            rivals = [
                other
                for other in other_jobs(folder, job.token)
                if set(claims) & set(other.claims) and _holds_its_lock(folder, other)
            ]
            if not rivals:
                yield job
                return
        time.sleep(random.SystemRandom().uniform(0, _LONGEST_PAUSE))
    raise InputError(
        f"{folder}: another job is writing there ({rivals[0].describe()}). "
        "Wait for it to end, or choose another output."
    )


def other_jobs(folder: Path, own_token: str) -> Iterator[Job]:
    """The jobs that have a notice in the folder, whether they are running or were killed."""
    for notice in (folder / RECORD_FOLDER / "jobs").glob("*.json"):
        with suppress(OSError, ValueError, TypeError):  # its job is just posting or withdrawing it
            job = Job(**json.loads(notice.read_bytes()))
            if job.token == notice.stem != own_token:
                yield job


def has_ended(folder: Path, job: Job) -> bool:
    """Whether a job is known to be dead.

    Some cluster file systems show a lock only on the machine that holds it. A job from another machine is
    therefore given a week, in which its files are left alone.
    """
    may_be_unseen = job.host != platform.node() and time.time() < job.began + _UNSEEN_JOB_SECONDS
    return not may_be_unseen and not _holds_its_lock(folder, job)


def withdraw(folder: Path, job: Job) -> None:
    """Removes the notice and the lock file of a job that has ended."""
    for suffix in (".json", ".lock"):
        with suppress(OSError):
            _job_file(folder, job, suffix).unlink()


@contextmanager
def _posted(folder: Path, job: Job) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(withdraw, folder, job)
        Record(folder).subfolder("jobs")
        with suppress(OSError, NotImplementedError):  # a file system without locks can still be written to
            stack.enter_context(FileLock(_job_file(folder, job, ".lock"), timeout=1, mode=0o666))
        _job_file(folder, job, ".json").write_text(json.dumps(job._asdict()))
        yield


def _holds_its_lock(folder: Path, job: Job) -> bool:
    path = _job_file(folder, job, ".lock")
    try:
        if path.exists():
            with FileLock(path, timeout=0):
                pass
    except Timeout:
        return True
    except (OSError, NotImplementedError):
        pass
    return False


def _job_file(folder: Path, job: Job, suffix: str) -> Path:
    return folder / RECORD_FOLDER / "jobs" / f"{job.token}{suffix}"
