"""Finds each match's time in its run: by native id, scan number or retention time, whichever fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.notes import Note
from o18jax.data.run import Run
from o18jax.data.tables import Column, text_column
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.lists.check_list import FEWEST_TO_JUDGE, check_fit, check_masses, describe_shift
from o18jax.extraction.lists.trial import Tolerances, Trial
from o18jax.extraction.targets import Targets

_MARGIN = 30.0  # seconds by which a match may lie beyond the run's ends
_SAME_TIME = 5.0  # seconds; a smaller difference between two times is ignored
_NOWHERE = -1e6  # the time of a scan that the run does not have
_MOST_MENDED_SHIFT = 30.0  # seconds; an ion may well be fragmented that far from its apex


def locate_matches(
    ids: Identifications, targets: Targets, run: Run, indexes: Sequence[PeakIndex], tolerances: Tolerances
) -> tuple[Column, list[Note]]:
    """Each match's time in seconds, and notes on how it was found. A list that does not fit is refused.

    `indexes` are the streams that were searched. Joined lists are located one by one: each has its own units.
    """
    sources = ids.table.get("source", text_column([ids.source] * len(ids)))
    times, notes = np.full(len(ids), np.nan), []
    for source in dict.fromkeys(sources):
        rows = sources == source
        own = replace(ids.take(rows), source=source)
        times[rows], remarks = _locate_list(own, targets.take(rows), run, indexes, tolerances)
        notes += [note.about(source) for note in remarks]
    return times, notes


def _locate_list(
    ids: Identifications, targets: Targets, run: Run, indexes: Sequence[PeakIndex], tolerances: Tolerances
) -> tuple[Column, list[Note]]:
    readings = _readings(ids, run)
    if not readings:
        trial = Trial.of(indexes, targets, tolerances)
        notes = [Note("it has no times, so each ion is looked for in the whole run")]
        return ids["rt"], notes + check_masses(ids, trial) + check_fit(ids, trial, run.name)
    start, end = run.time[0] - _MARGIN, run.time[-1] + _MARGIN
    inside = {remark: (times >= start) & (times <= end) for remark, times in readings.items()}
    if not (anywhere := np.any(list(inside.values()), axis=0)).any():
        raise InputError(f"{ids.source}: {_why_outside(ids, run)}. Check that the two files belong together.")

    # All readings are tried on the same ions, and the most direct one stands unless it is clearly beaten.
    sample = Trial.of(indexes, targets.take(anywhere), tolerances)
    trials = {
        remark: replace(sample, rt=np.nan_to_num(times[anywhere][sample.row], nan=_NOWHERE))
        for remark, times in readings.items()
        if inside[remark].any()
    }
    direct, best = next(iter(trials)), max(trials, key=lambda remark: trials[remark].found)
    clearly = trials[best].beats(trials[direct]) or trials[best].found > 2 * trials[direct].found + 1
    remark = best if clearly else direct
    times, notes = readings[remark], [Note(remark)] if remark else []

    trial = Trial.of(indexes, targets.with_columns(rt=times).take(inside[remark]), tolerances)
    notes += check_masses(ids.take(inside[remark]), trial)
    shift = trial.time_shift(2 * _MOST_MENDED_SHIFT) if trial.count >= FEWEST_TO_JUDGE else 0.0
    moved = replace(trial, rt=trial.rt + shift)
    if _SAME_TIME < abs(shift) <= _MOST_MENDED_SHIFT and moved.beats(trial):
        times, trial = times + shift, moved
        notes.append(Note(f"its ions elute {describe_shift(shift)}, and were looked for there"))
    return times, notes + check_fit(ids, trial, run.name)


def _readings(ids: Identifications, run: Run) -> dict[str, Column]:
    """The distinct ways to read the matches' times, the most direct first, keyed by a note to the user."""
    rt, scan, index = ids["rt"], ids["scan"], ids["index"]
    native = ids.table.get("native_id", np.full(len(ids), ""))
    by_native = np.array([run.native_times.get(text, np.nan) for text in native.tolist()])
    by_scan = np.array([run.scan_times.get(number, np.nan) for number in scan.tolist()])

    def by_position(position: Column) -> Column:
        in_file = (position >= 0) & (position < len(run.index_times))
        return np.asarray(np.append(run.index_times, np.nan)[np.where(in_file, position, -1)])

    direct = by_native
    for times in (by_scan, by_position(index), rt, _between_scans(scan, run)):
        direct = np.where(np.isnan(direct), times, direct)
    numbered = (scan >= 0) | (index >= 0) | (native != "")
    if np.isnan(direct).all() and not numbered.any():
        return {}
    candidates = {
        "": np.where(np.isnan(direct) & numbered, _NOWHERE, direct),
        "its scan numbers do not fit this run, so its times were used": rt,
        "its times fit the run only as minutes, and were read so": 60 * rt,
        "its times fit the run only as seconds, and were read so": rt / 60,
        "its scan numbers fit the run only as positions in the file, and were read so": by_position(scan - 1),
    }
    readings: dict[str, Column] = {}
    for note, times in candidates.items():
        same = (np.allclose(times, old, rtol=0, atol=_SAME_TIME, equal_nan=True) for old in readings.values())
        if not any(same):
            readings[note] = times
    return readings


def _between_scans(scan: Column, run: Run) -> Column:
    """The times of fragment scans that the file lacks, interpolated between its survey scans."""
    numbers, times = np.array(sorted(run.scan_times.items()) or [(0, np.nan)]).T
    if not (np.diff(times) >= 0).all():
        return np.full(len(scan), np.nan)
    return np.where(scan >= 0, np.interp(scan, numbers, times, left=np.nan, right=np.nan), np.nan)


def _why_outside(ids: Identifications, run: Run) -> str:
    if np.isnan(rt := ids["rt"]).all():
        return f"it has no times, and {run.name} has none of the scans or spectrum ids that it names"
    return (
        f"its times, {np.nanmin(rt):.0f} to {np.nanmax(rt):.0f} s, lie outside {run.name}, "
        f"which covers {run.time[0]:.0f} to {run.time[-1]:.0f} s"
    )
