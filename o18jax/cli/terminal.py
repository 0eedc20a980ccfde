"""Progress on standard error, the summary on standard output, and one message for bad input."""

import logging
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple, TextIO

import typer

from o18jax.progress import Watcher
from o18jax.workflow import InputError, Note, Severity, describe_internal_error, open_log, watching
from o18jax.workflow.process import Resources, keep_to, prepare_process

SOME_FAILED, BAD_INPUT, INTERNAL_ERROR = 1, 2, 3
_QUIET_SECONDS, _LOG_INTERVAL = 5.0, 10.0
_CONTROLS = dict.fromkeys(
    [*range(9), *range(11, 32), *range(0x7F, 0xA0)], "?"
)  # a file must not steer the terminal


class _Audience(NamedTuple):
    """Who is told of the job, as --quiet and --log have it."""

    quiet: bool = False
    log: TextIO | None = None

    def record(self, line: str) -> None:
        if self.log:
            with suppress(OSError):  # a full disk must not end a job for the sake of its log
                self.log.write(f"{time.strftime('%H:%M:%S')} {line.translate(_CONTROLS)}\n")


_audience: ContextVar[_Audience | None] = ContextVar("audience", default=None)


class _Forwarder(logging.Handler):
    """Shows the warnings that o18jax logs while it works, such as that of a GPU which failed."""

    def emit(self, record: logging.LogRecord) -> None:
        show([record.getMessage()], err=True)


@contextmanager
def reporting(quiet: bool, path: Path | None, others: Iterable[Path]) -> Iterator[None]:
    """Applies --quiet and --log to all that is shown within this block. `others` are the job's own paths."""
    with errors_explained():
        log = open_log(path, others) if path else None
    token, logger, forwarder = _audience.set(_Audience(quiet, log)), logging.getLogger("o18jax"), _Forwarder()
    logger.addHandler(forwarder)
    try:
        yield
    finally:
        logger.removeHandler(forwarder)
        _audience.reset(token)
        if log:
            with suppress(OSError):
                log.close()


@contextmanager
def job(threads: int | None = None, device: str | None = None) -> Iterator[None]:
    """Surrounds a command's work: limits its cores and devices, shows its progress, and explains errors."""
    prepare_process()
    keep_to(device or "auto")
    audience = _audience.get() or _Audience()
    with errors_explained(), Resources(threads=threads).applied(), _progress(audience.quiet) as show_progress:

        def update(stage: str | None, done: int, total: int) -> None:
            if stage:
                audience.record(stage)
            show_progress(stage, done, total)

        with watching(update):
            yield


@contextmanager
def errors_explained() -> Iterator[None]:
    """Turns an error into one message and an exit code."""
    try:
        yield
    except InputError as error:
        show([f"Error: {error}"], err=True)
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        show(
            ["Error: the machine ran out of memory. Run `extract` and `fit` apart, or use fewer workers."],
            err=True,
        )
        raise typer.Exit(SOME_FAILED) from None
    except Exception as error:
        show([f"Error: {describe_internal_error(error)}"], err=True)
        raise typer.Exit(INTERNAL_ERROR) from None


def show(lines: Iterable[object], *, err: bool = False) -> None:
    """Logs lines and prints them. A quiet job prints only its errors and warnings, on standard error."""
    audience = _audience.get() or _Audience()
    for line in lines:
        audience.record(str(line))
        if err or not audience.quiet:
            _print(line, sys.stderr if err else sys.stdout)
        elif isinstance(line, Note) and line.severity == Severity.WARNING:
            _print(line, sys.stderr)


def _print(line: object, stream: TextIO) -> None:
    """Prints a line, without the characters that the terminal would obey or could not show."""
    encoding = stream.encoding or "utf-8"
    print(str(line).translate(_CONTROLS).encode(encoding, "replace").decode(encoding), file=stream)


def _progress(quiet: bool) -> AbstractContextManager[Watcher]:
    if quiet:
        return nullcontext(lambda *_: None)
    return _bar() if sys.stderr.isatty() else nullcontext(_lines())


@contextmanager
def _bar() -> Iterator[Watcher]:
    """Shows progress as a bar. Rich is loaded here, so that `--help` and scripted jobs do without it."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        task = progress.add_task("Starting", total=None)

        def update(stage: str | None, done: int, total: int) -> None:
            nonlocal task
            if stage:
                progress.remove_task(task)
                task = progress.add_task(stage.translate(_CONTROLS), total=None)
            else:
                progress.update(task, completed=done, total=total + 1)

        yield update


def _lines() -> Watcher:
    """Shows progress in a file or a pipe: nothing for short work, and then a line now and then."""
    due, current = time.monotonic() + _QUIET_SECONDS, ""

    def update(stage: str | None, done: int, total: int) -> None:
        nonlocal due, current
        current = stage or current
        if time.monotonic() > due:
            _print(f"{current}: {done} of {total}" if total > 3 else current, sys.stderr)
            due = time.monotonic() + _LOG_INTERVAL

    return update
