"""The files that a job with --only leaves for a workflow tool, which must know its outputs' names beforehand.

They only tell which file holds a run's results. No job reads them.
"""

from collections.abc import Iterable, Mapping

from o18jax.formats.output.folder import RUNS_FOLDER, OutputFolder
from o18jax.workflow.cohort.work_files import WorkFile

_PURPOSE = "a run's marker"


def check_markers(folder: OutputFolder, runs: Iterable[str], step: str) -> None:
    """Raises an InputError if a file is in the way of the marker of one of these runs."""
    folder.check([_name(run, step) for run in runs], _PURPOSE)


def write_markers(folder: OutputFolder, results: Mapping[str, WorkFile | None], step: str) -> None:
    """Marks the step, `done` or `matched`, for each run that has results, and unmarks it for the others."""
    for run, file in results.items():
        name = _name(run, step)
        if file is None:
            folder.remove([name], _PURPOSE)
            continue
        content = f"{file.file_name}\n".encode()
        # A marker that is still true keeps its time, or a workflow tool would repeat the rules after it.
        if not folder.holds(name) or (folder.path / name).read_bytes() != content:
            with folder.staged(_PURPOSE) as stage:
                stage(name).write_bytes(content)


def _name(run: str, step: str) -> str:
    # A workflow rule must be able to predict this name, so only a slash is escaped.
    return f"{RUNS_FOLDER}/{run.replace('/', '%2F')}.{step}"
