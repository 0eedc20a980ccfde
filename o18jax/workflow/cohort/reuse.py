"""Finds the stored results of runs whose inputs are gone, and which therefore cannot be done again."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError
from o18jax.formats.hdf5 import Store, open_store
from o18jax.workflow.cohort.task import Task, is_gone
from o18jax.workflow.cohort.work_files import WorkFile, stored_results_of

_MOST_NAMED = 8


class StoredRun(NamedTuple):
    file: WorkFile
    made_by: str  # the code that made it, in words; empty if that is the present code


def with_stored_results(tasks: Sequence[Task]) -> tuple[list[Task], list[str]]:
    """Points each task whose inputs are gone to its stored results. Also returns warnings that say so."""
    ready, runs_by_maker = [], dict[str, list[str]]()
    for task in tasks:
        gone = list(filter(is_gone, task.inputs))
        if gone and (stored := find_stored(task, with_transfers=False)):
            task = replace(task, stored=stored.file)
            runs_by_maker.setdefault(stored.made_by, []).append(task.entry.name)
        elif missing := [path for path in gone if not path.exists()]:
            raise InputError(
                f"{missing[0]}: there is no such file, and {task.folder.path} holds no whole results of the "
                f"run {task.entry.name} from these inputs and settings. Bring the file back, or take the run "
                "out of the sheet."
            )
        ready.append(task)
    return ready, [_warning(runs, made_by) for made_by, runs in runs_by_maker.items()]


def find_stored(task: Task, *, with_transfers: bool) -> StoredRun | None:
    """The run's whole results under the task's settings: those of the present code, or else the newest."""
    found = []
    for path in sorted(stored_results_of(task.entry.name, task.folder.path), key=_age):
        file = WorkFile(task.folder, path.name)
        if file.holds_whole_results():
            with open_store(path, "results") as store:
                learnt = store.provenance.get("runs", {}).get(task.entry.name)
                if learnt and ("transferred" in learnt) == with_transfers and _could_be_of(task, store):
                    found.append(StoredRun(file, _maker(task, store)))
    return min(found, key=lambda stored: bool(stored.made_by), default=None)


def _could_be_of(task: Task, store: Store) -> bool:
    """Whether all that the file records agrees with the task. Earlier releases recorded less."""
    extraction = asdict(task.extraction)
    recorded = extraction | store.provenance.get("extraction", {}) | {"device": extraction["device"]}
    lists = [name for name in store.provenance.get("inputs", [])[1:] if not name.endswith(".h5")]
    digests = store.provenance["runs"][task.entry.name].get("digests")
    return (
        recorded == extraction
        and replace(store.settings(), device=task.fitting.device) == task.fitting
        and lists == list(dict.fromkeys(path.name for path in task.lists))
        and (digests is None or all(task.digest_of(p) in digests for p in task.inputs if not is_gone(p)))
    )


def _maker(task: Task, store: Store) -> str:
    code = store.provenance["runs"][task.entry.name].get("code", "0.1.0")
    if store.format_version == 1:
        return f"o18jax {code} in format 1, which had no joint fit of overlapping ions"
    return "" if code == task.code else f"o18jax {code}"


def _age(path: Path) -> float:
    return -path.stat().st_mtime


def _warning(runs: Sequence[str], made_by: str) -> str:
    named = ", ".join(runs[:_MOST_NAMED]) + f" and {len(runs) - _MOST_NAMED} more" * (len(runs) > _MOST_NAMED)
    warning = f"Warning: the inputs of {named} are gone, so the stored results are used as they are."
    if made_by:
        warning += f" Other code made them ({made_by}), so they may differ from what this version would give."
    return warning
