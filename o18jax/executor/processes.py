"""Calls functions in a second Python process, while the caller goes on with its own work.

`multiprocessing` would either fork JAX's threads or run the user's script again, and shares the terminal.
"""

import gc
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, Self, TypeVar

from o18jax.data.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


class CrashError(RuntimeError):
    """The other process died."""

    def __init__(self, exit_code: int) -> None:
        super().__init__(f"signal {-exit_code}" if exit_code < 0 else f"exit code {exit_code}")
        self.signal = max(-exit_code, 0)


class RemoteError(RuntimeError):
    """An unexpected error in the other process. Its note holds the traceback from there."""


class Aside:
    """A context, at whose end the process is killed. It imports `modules` as soon as it is started."""

    def __init__(self, *modules: str, environment: Mapping[str, str] | None = None) -> None:
        self._environment, self._ended = dict(environment or {}), False
        self._command = [sys.executable, "-P", "-c", f"import {__name__} as aside; aside.serve({modules})"]
        self._child: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ended = True
        self.stop()

    def stop(self) -> None:
        """The next work gets a new process."""
        if child := self._child:
            child.kill()
            with suppress(BrokenPipeError), child:
                self._child = None

    def start(self) -> None:
        if self._ended:
            raise CrashError(-signal.SIGTERM)
        own = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"}
        self._child = self._child or subprocess.Popen(
            self._command,
            env=os.environ | own | self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The work begins at once. Each result is waited for when it is asked for."""
        self.start()
        with suppress(BrokenPipeError):  # `_receive` says why
            pickle.dump((pickle.dumps(function), items), self._child.stdin, pickle.HIGHEST_PROTOCOL)
            self._child.stdin.flush()
        return map(self._receive, [self._child] * len(items))

    @staticmethod
    def _receive(child: Any) -> Any:
        try:
            result = pickle.load(child.stdout)
        except (EOFError, ValueError, pickle.UnpicklingError):
            raise CrashError(child.wait()) from None
        if isinstance(result, InputError | MemoryError | RemoteError):
            raise result
        return result


def _follow_parent(parent: int) -> None:
    """One that was killed cannot end this process."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)


def serve(modules: Sequence[str]) -> None:
    threading.Thread(target=_follow_parent, args=[os.getppid()], daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # OpenMS logs to standard output
        gc.disable()  # most work here is brief
        for module in modules:
            with suppress(Exception):  # the work that needs the module will report it
                import_module(module)
        while True:
            function, items = pickle.load(sys.stdin.buffer)
            for item in items:
                try:
                    result = pickle.loads(function)(item)
                except (InputError, MemoryError) as error:
                    result = error
                except Exception as error:
                    result = RemoteError(f"{type(error).__name__}: {error}")
                    result.add_note(traceback.format_exc())
                pickle.dump(result, channel, pickle.HIGHEST_PROTOCOL)
                channel.flush()
