"""Finds what a run has stored: results that stand in for inputs that are gone, and clusters to fit again."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

from o18jax.data.errors import InputError, listed
from o18jax.data.notes import Note
from o18jax.formats.hdf5 import Store, open_store
from o18jax.workflow.cohort.task import Task, is_gone
from o18jax.workflow.cohort.work_files import WorkFile, stored_results_of

_FIRST_VERSION = "0.1.0"  # which did not record itself in a run


class StoredRun(NamedTuple):
    file: WorkFile
    made_by: str  # the code that made it, in words; empty if that is the present code


def with_stored_results(tasks: Sequence[Task]) -> tuple[list[Task], list[Note]]:
    """Points each task whose inputs are gone to its stored results. Also returns warnings that say so."""
    ready, warnings = [], []
    for task in tasks:
        # An empty list beside its spectra is a search that failed, not one that was archived.
        gone = [
            path for path in task.inputs if not path.exists() or (is_gone(path) and is_gone(task.entry.run))
        ]
        if gone and (stored := find_stored(task, with_transfers=False)):
            task = replace(task, stored=stored.file)
            warnings.append(_warning(task, gone, stored))
        elif gone and (stored := find_stored(task, with_transfers=False, any_fit=True)):
            task = replace(task, clusters=stored.file, archived=True)
            warnings.append(_warning(task, gone, stored))
        elif missing := [path for path in gone if not path.exists()]:
            raise InputError(
                f"{missing[0]}: there is no such file, and {task.folder.path} holds no whole results of the "
                f"run {task.entry.name} from these inputs and settings. Bring the file back, or take the run "
                "out of the sheet."
            )
        ready.append(task)
    return ready, warnings


def with_stored_clusters(task: Task) -> Task:
    """Points a task to the clusters that this very code extracted from its inputs, for another fit."""
    with suppress(InputError):  # an input cannot be read, and preparing the task will say why
        stored = None if task.clusters else find_stored(task, with_transfers=False, any_fit=True)
        if stored and not stored.made_by and not any(map(is_gone, task.inputs)):
            return replace(task, clusters=stored.file)
    return task


def find_stored(task: Task, *, with_transfers: bool, any_fit: bool = False) -> StoredRun | None:
    """The run's whole results under the task's settings: those of the present code, or else the newest.

    With `any_fit`, only the settings that decided the clusters have to agree.
    """
    found = []
    for path in sorted(
        stored_results_of(task.entry.name, task.folder.path), key=os.path.getmtime, reverse=True
    ):
        file = WorkFile(task.folder, path.name)
        if file.holds_whole_results():
            with open_store(path, "results") as store:
                learnt = store.provenance.get("runs", {}).get(task.entry.name)
                if (
                    learnt
                    and ("transferred" in learnt) == with_transfers
                    and _could_be_of(task, store, any_fit)
                ):
                    found.append(StoredRun(file, _maker(task, store)))
    return min(found, key=lambda stored: bool(stored.made_by), default=None)


def _could_be_of(task: Task, store: Store, any_fit: bool) -> bool:
    """Whether all that the file records agrees with the task. Earlier releases recorded less."""
    learnt, lists = store.provenance["runs"][task.entry.name], store.provenance.get("inputs", [])[1:]
    extraction = {name: value for name, value in asdict(task.extraction).items() if name != "device"}
    is_discovered = task.extraction.discover or not task.lists
    if any_fit and (not is_discovered or is_gone(task.entry.run)):  # only discovery uses the purity
        del extraction["purity"]
    recorded = store.provenance.get("extraction", {})
    if any(recorded.get(name, value) != value for name, value in extraction.items()):
        return False
    if not any_fit and replace(store.settings(), device=task.fitting.device) != task.fitting:
        return False
    if "digests" not in learnt:  # version 0.1.0 took at most one list, and recorded only its name
        return bool(lists[:1] == [path.name for path in task.lists])
    relative, absolute = learnt["paths"]
    same_places = relative == task.relative_inputs or absolute == list(map(os.path.abspath, task.inputs))
    digests = zip(task.inputs, learnt["digests"], strict=True)
    return same_places and all(is_gone(path) or task.digest_of(path) == digest for path, digest in digests)


def _maker(task: Task, store: Store) -> str:
    code = store.provenance["runs"][task.entry.name].get("code", _FIRST_VERSION)
    if store.format_version == 1:
        return f"o18jax {code} in format 1, which had no joint fit of overlapping ions"
    return "" if code == task.code else f"o18jax {code}"


def _warning(task: Task, gone: Sequence[Path], stored: StoredRun) -> Note:
    warning = (
        f"the inputs of {task.entry.name} are gone ({listed(list(map(str, gone)))}: missing or "
        "empty), so its stored "
        f"{'clusters are fitted again' if task.clusters else 'results are used as they are'}."
    )
    if stored.made_by:
        warning += f" Other code made them ({stored.made_by}), so this version might give other numbers."
    if stored.made_by.startswith(f"o18jax {_FIRST_VERSION}") and len(gone) < len(task.inputs):
        warning += " That version did not record whether the remaining inputs are those that it used."
    return Note.warning(warning)
