"""Progress on standard error, the summary on standard output, and one message for bad input."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import typer

from o18jax.workflow import InputError, describe_internal_error, watching
from o18jax.workflow.process import Resources, prepare_process

SOME_FAILED, BAD_INPUT, INTERNAL_ERROR = 1, 2, 3
_QUIET_SECONDS, _LOG_INTERVAL = 5.0, 10.0
_CONTROLS = dict.fromkeys(
    [*range(9), *range(11, 32), *range(0x7F, 0xA0)], "?"
)  # a file must not steer the terminal


@contextmanager
def job(threads: int | None = None) -> Iterator[None]:
    """Surrounds a command's work: limits its cores, shows its progress, and turns errors into messages."""
    prepare_process()
    try:
        with Resources(threads=threads).applied(), _bar() if sys.stderr.isatty() else _log():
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
    """Prints lines, without the characters that the terminal would obey or could not show."""
    stream = sys.stderr if err else sys.stdout
    for line in lines:
        print(
            str(line)
            .translate(_CONTROLS)
            .encode(stream.encoding or "utf-8", "replace")
            .decode(stream.encoding or "utf-8"),
            file=stream,
        )


@contextmanager
def _bar() -> Iterator[None]:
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

        with watching(update):
            yield


@contextmanager
def _log() -> Iterator[None]:
    """Shows progress in a file or a pipe: nothing for short work, and then a line now and then."""
    due, current = time.monotonic() + _QUIET_SECONDS, ""

    def update(stage: str | None, done: int, total: int) -> None:
        nonlocal due, current
        current = stage or current
        if time.monotonic() > due:
            show([f"{current}: {done} of {total}" if total > 3 else current], err=True)
            due = time.monotonic() + _LOG_INTERVAL

    with watching(update):
        yield
