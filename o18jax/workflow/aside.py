"""Calls functions in a second Python process, while the caller goes on with its own work.

`multiprocessing` would either fork JAX's threads or run the user's script again, and shares the terminal.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, Self, TypeVar

from o18jax.data.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


class CrashError(RuntimeError):
    """The other process died, or met anything but bad input."""


class Aside:
    """A context, at whose end the process is killed. It imports `modules` as soon as it is started."""

    def __init__(self, *modules: str) -> None:
        self._command = [sys.executable, "-P", "-c", f"import {__name__} as aside; aside.serve({modules})"]
        self._child: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._child:
            with suppress(BrokenPipeError), self._child:
                self._child.kill()

    def start(self) -> None:
        own = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"}
        self._child = self._child or subprocess.Popen(
            self._command,
            env=os.environ | own,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )

    def map(self, function: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
        """The work begins at once. Each result is waited for when it is asked for."""
        self.start()
        with suppress(BrokenPipeError):  # `_receive` says why
            pickle.dump((function, items), self._child.stdin, pickle.HIGHEST_PROTOCOL)
            self._child.stdin.flush()
        return (self._receive() for _ in range(len(items)))

    def _receive(self) -> Any:
        try:
            result = pickle.load(self._child.stdout)
        except (EOFError, pickle.UnpicklingError):
            code = self._child.wait()
            raise CrashError(f"signal {-code}" if code < 0 else f"exit code {code}") from None
        if isinstance(result, InputError | CrashError):
            raise result
        return result


def serve(modules: Sequence[str]) -> None:
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # OpenMS logs to standard output
        gc.disable()  # the process is short-lived
        for module in modules:
            import_module(module)
        while True:
            function, items = pickle.load(sys.stdin.buffer)
            for item in items:
                try:
                    result = function(item)
                except Exception as error:
                    result = error if isinstance(error, InputError) else CrashError(repr(error))
                pickle.dump(result, channel, pickle.HIGHEST_PROTOCOL)
                channel.flush()
