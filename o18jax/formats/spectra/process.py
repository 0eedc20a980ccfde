"""Reads spectra in a process of their own, since pyopenms can crash on a damaged file.

That also keeps its warnings off the terminal, and lets the caller do other work meanwhile.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from o18jax.data.errors import InputError
from o18jax.data.run import Run
from o18jax.formats.spectra.guard import kind_of


@contextmanager
def reading(paths: Sequence[Path], spots: bool) -> Iterator[Callable[[], list[Run]]]:
    """Starts on the files at once. The function that it gives waits for their runs."""
    for path in paths:
        kind_of(path)
    command = [sys.executable, "-P", "-m", __name__]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path)), "OMP_NUM_THREADS": "1"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, env=environment, **pipes) as child:  # type: ignore[call-overload]

        def receive(path: Path) -> Run:
            try:
                result: Run | InputError = pickle.load(child.stdout)
            except (EOFError, pickle.UnpicklingError):
                cause = f"signal {-code}" if (code := child.wait()) < 0 else f"exit code {code}"
                raise InputError(
                    f"{path}: the reader crashed on it ({cause}). "
                    "The file is probably damaged: convert it again."
                ) from None
            if isinstance(result, InputError):
                raise result
            return result

        try:
            pickle.dump((list(paths), spots), child.stdin)
            child.stdin.close()
            yield lambda: [receive(path) for path in paths]
        finally:
            child.kill()


def _serve() -> None:
    with os.fdopen(os.dup(1), "wb") as channel:
        os.dup2(2, 1)  # OpenMS logs to standard output
        gc.disable()  # the process is short-lived
        from o18jax.formats.spectra.survey import read_survey

        paths, spots = pickle.load(sys.stdin.buffer)
        for path in paths:
            try:
                result: Run | InputError = read_survey(path, spots)
            except InputError as error:
                result = error
            except Exception as error:
                result = InputError(f"{path}: its spectra cannot be read ({error!r}). Convert the run again.")
            pickle.dump(result, channel, protocol=pickle.HIGHEST_PROTOCOL)
            channel.flush()


if __name__ == "__main__":
    _serve()
