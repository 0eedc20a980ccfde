"""Reads a job's lists of identifications, and decides which of them serve which runs."""

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

from o18jax.data.errors import InputError, listed
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note
from o18jax.data.settings import ExtractSettings
from o18jax.formats.files import PathLike
from o18jax.formats.ids.detect import read_identifications

ListSource = PathLike | Identifications  # a file, or a list that was already read

# What MetaMorpheus and MSFragger append to the name of a run that they have calibrated.
_PROCESSED = re.compile(r"(?:-calib|-averaged|_(?:un)?calibrated)+$")


def read_list(source: ListSource, settings: ExtractSettings) -> Identifications:
    if isinstance(source, Identifications):
        return source
    return read_identifications(Path(source), settings.max_q, 1 if settings.replicates else None)


def matches_by_run(
    lists: Sequence[Identifications], runs: Sequence[str], other_runs: Sequence[str] = ()
) -> dict[str, Identifications]:
    """Each run's matches, from all the lists that serve it.

    `other_runs` are those of a cohort that were given the same lists, and are quantified by other workers.
    """
    served: dict[str, list[Identifications]] = {run: [] for run in runs}
    in_order = len(lists) == len(runs) and not other_runs
    for position, ids in enumerate(lists):
        by_position = [runs[position]] if in_order else runs
        chosen = _runs_named(ids, [*runs, *other_runs]) if len(lists) > 1 else []
        for run in filter(served.__contains__, chosen or by_position):
            named_elsewhere = any(_spellings(other, run) for other in lists if other is not ids)
            is_only_run = bool(chosen) or (len(by_position) == 1 and not other_runs)
            is_blank = not _spellings(ids, run) and "" not in ids["run"] and len(lists) == 1
            if is_blank and any(_spellings(ids, other) for other in [*runs, *other_runs]):
                served[run].append(_without_matches(ids, run))
            else:
                served[run].append(_of_run(ids, run, is_only_run and not named_elsewhere))
    for run, own in served.items():
        if not own:
            sources = ", ".join(ids.source for ids in lists)
            raise InputError(
                f"{run}: none of the lists {sources} is for this run. Give one list for each run, "
                "in the order of the runs or under their names."
            )
    joined = {run: Identifications.concatenate(own) for run, own in served.items()}
    if len(lists) == 1:
        return joined
    return {
        run: ids.with_remark(Note(f"{run}: its matches are those of {ids.source}"))
        for run, ids in joined.items()
    }


def _without_matches(ids: Identifications, run: str) -> Identifications:
    """The empty list of a run that a search of its fellow runs does not mention."""
    warning = (
        f"{ids.source} has no match of {run}, so that run has no identified ions. The search may have found "
        "nothing in it, as in a blank. Otherwise, check that its file has the name that the search used."
    )
    return ids.of_runs([]).with_remark(Note.warning(warning))


def _runs_named(ids: Identifications, runs: Sequence[str]) -> list[str]:
    """The runs that a list names in its rows, or else the one whose name begins its file's name.

    The run `mix1` begins `mix1.ids.tsv`, but not `mix10.tsv`.
    """
    in_file_name = [run for run in runs if re.match(rf"(?i){re.escape(run)}(?![^\W_])", ids.source)]
    return [run for run in runs if _spellings(ids, run)] or sorted(in_file_name, key=len)[-1:]


def _spellings(ids: Identifications, run: str) -> list[str]:
    """The names under which a list holds matches of this run."""
    names = list(dict.fromkeys(ids["run"]))
    return [run] if run in names else [name for name in names if _loosely(name) == _loosely(run)]


def _of_run(ids: Identifications, run: str, is_meant_for_it: bool) -> Identifications:
    """A list's matches of one run. If the list was given for just this run, it may call it anything."""
    names, own = list(dict.fromkeys(ids["run"])), _spellings(ids, run)
    if own or names == [""]:
        return ids.of_runs([*own, ""])
    if len(names) == 1 and is_meant_for_it:
        note = f"{ids.source}: it names the run {names[0]}, and was used for {run}"
        return ids.with_remark(Note(note))
    if all(name.startswith("unnamed run") for name in names) and len(names) > 1:
        raise InputError(
            f"{ids.source}: it holds {len(names)} unnamed runs, so the matches of {run} cannot be told from "
            "the others. Give each run its own list, or export it with the names of the files."
        )
    raise InputError(
        f"{ids.source}: none of its runs ({listed(names)}) is {run}. "
        "Rename the spectrum file to match, or give the right identifications."
    )


def _loosely(name: str) -> str:
    return _PROCESSED.sub("", unicodedata.normalize("NFC", unquote(name)).casefold())
