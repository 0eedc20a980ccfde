"""A second Python process that calls functions for this one.

`multiprocessing` would either fork JAX's threads or run the user's script again. Neither it nor loky can
start a process from within a Dask worker, which is where a cohort may read its spectra.
"""

import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any, Self


class CrashError(RuntimeError):
    """The worker process died."""

    def __init__(self, exit_code: int) -> None:
        super().__init__(f"signal {-exit_code}" if exit_code < 0 else f"exit code {exit_code}")
        self.signal = max(-exit_code, 0)


class RemoteError(RuntimeError):
    """An unexpected error in the worker process. Its note holds the traceback from there."""


class WorkerProcess:
    """A context whose process starts with the first call, and is killed at the context's end."""

    def __init__(self, environment: Mapping[str, str] | None = None) -> None:
        self._environment, self._closed = dict(environment or {}), False
        self._child: Any = None
        self._launching = threading.Lock()  # another thread may launch the process while this one closes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._launching:
            self._closed = True
        self.stop()

    def call(self, function: Callable[..., Any] | str, *arguments: object) -> Any:
        """Returns `function(*arguments)`, computed there while the calling thread waits with its core.

        A function may be named as `module:function`, which spares this process the import of its module.
        """
        with self._launching:
            child = self._child = self._child or self._launch()
        try:
            pickle.dump(pickle.dumps((function, arguments)), child.stdin)
            child.stdin.flush()
            result = pickle.load(child.stdout)
        except (BrokenPipeError, EOFError, ValueError, pickle.UnpicklingError):
            self._child = None
            raise CrashError(_ended(child)) from None
        if isinstance(result, Exception):
            raise result
        return result

    def stop(self) -> None:
        """Kills the process, which frees its memory. The next call starts a new one."""
        if child := self._child:
            self._child = None
            child.kill()
            _ended(child)

    def _launch(self) -> Any:
        if self._closed:
            raise CrashError(-signal.SIGTERM)
        own = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"}
        return subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            env=os.environ | own | self._environment,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )


def _ended(child: Any) -> int:
    """Closes the pipes of a dying process, and returns its exit code."""
    with suppress(BrokenPipeError), child:
        pass
    return int(child.wait())


def serve() -> None:
    """The worker's own loop, which reads calls from its standard input and writes their results."""
    threading.Thread(target=_follow_parent, args=[os.getppid()], daemon=True).start()
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # OpenMS logs to the standard output
        while True:
            pickle.dump(_outcome(pickle.load(sys.stdin.buffer)), channel, pickle.HIGHEST_PROTOCOL)
            channel.flush()


def load(module: str) -> None:
    """Imports a module. A worker can be asked to do so before it is needed."""
    import_module(module)


def _outcome(call: bytes) -> object:
    """The result of a pickled call, or its error. Unpickling imports modules, which can fail too."""
    try:
        function, arguments = pickle.loads(call)
        return (pkgutil.resolve_name(function) if isinstance(function, str) else function)(*arguments)
    except Exception as error:
        if isinstance(error, MemoryError) or type(error).__module__.startswith("o18jax."):
            return error  # raised on purpose, as for bad input
        remote = RemoteError(f"{type(error).__name__}: {error}")
        remote.add_note(traceback.format_exc())
        return remote


def _follow_parent(parent: int) -> None:
    """Ends this process with its parent, which cannot do so itself if it is killed."""
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(1)
