"""Places a list's matches in its run: by native id, scan or time, whichever fits. A list that does not fit is
refused, with the likely cause."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from o18jax.chemistry.label import Label
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.labelling import heavy_peaks
from o18jax.data.run import Run
from o18jax.data.tables import Column, Table, take_rows, text_column
from o18jax.extraction.agreement import FEWEST_TO_JUDGE, Trial
from o18jax.extraction.index import PeakIndex
from o18jax.extraction.sightings import Reach

_MARGIN = 30.0  # seconds beyond the run's ends
_SAME_TIME = 5.0
_NOWHERE = -1e6  # the time of a scan that the run does not have
_MOST_MENDED_SHIFT = 30.0  # seconds; an ion may well be fragmented that far from its apex
_MOST_SLIPPED = 0.25  # of the masses
_FAR_PPM = 500.0


def place_matches(
    ids: Identifications, targets: Table, label: Label, run: Run, indexes: Sequence[PeakIndex], reach: Reach
) -> tuple[Column, list[str]]:
    """Each match's time, and notes. `indexes` are of the streams that were searched.

    Matches that were joined from several lists are placed list by list, since each has its own units.
    """
    sources = ids.table.get("source", text_column([ids.source] * len(ids)))
    times, notes = np.full(len(ids), np.nan), []
    for source in dict.fromkeys(sources):
        rows = sources == source
        own = replace(ids.take(rows), source=source)
        times[rows], remarks = _place_list(own, take_rows(targets, rows), label, run, indexes, reach)
        notes += remarks
    return times, notes


def _place_list(
    ids: Identifications, targets: Table, label: Label, run: Run, indexes: Sequence[PeakIndex], reach: Reach
) -> tuple[Column, list[str]]:
    readings = _readings(ids, run)
    inside = {
        note: (times >= run.time[0] - _MARGIN) & (times <= run.time[-1] + _MARGIN)
        for note, times in readings.items()
    }
    targets = targets | {"heavy_peak": heavy_peaks(targets, label)}
    if not readings:
        trial = Trial.of(indexes, targets | {"rt": ids["rt"]}, np.ones(len(ids), bool), reach)
        notes = [f"{ids.source}: it has no times, so every matching elution peak is reported"]
        return ids["rt"], notes + check_masses(ids, trial) + _verdict(ids, trial, run.name)
    if not any(rows.any() for rows in inside.values()):
        raise InputError(f"{ids.source}: {_outside(ids, run)}. Check that the two files belong together.")

    # A reading is tried on the same ions as its rivals, and the most direct one stands unless it is beaten.
    readings = {note: times for note, times in readings.items() if inside[note].any()}
    first = Trial.of(indexes, targets | {"rt": ids["rt"]}, np.any(list(inside.values()), axis=0), reach)
    trials = {
        note: first.changed(rt=np.nan_to_num(times[first.ions["row"]], nan=_NOWHERE))
        for note, times in readings.items()
    }
    direct, best = next(iter(trials)), max(trials, key=lambda note: trials[note].found)
    clearly = trials[best].beats(trials[direct]) or trials[best].found > 2 * trials[direct].found + 1
    note = best if clearly else direct
    times, notes = readings[note], [f"{ids.source}: {note}"] * bool(note)

    trial = Trial.of(indexes, targets | {"rt": times}, inside[note], reach)
    notes += check_masses(ids, trial)
    shift = trial.time_shift(2 * _MOST_MENDED_SHIFT) if trial.count >= FEWEST_TO_JUDGE else 0.0
    moved = trial.changed(rt=trial.ions["rt"] + shift)
    if _SAME_TIME < abs(shift) <= _MOST_MENDED_SHIFT and moved.beats(trial):
        times, trial = times + shift, moved
        notes.append(f"{ids.source}: its ions elute {_later(shift)} than it says, and were looked for there")
    return times, notes + _verdict(ids, trial, run.name)


def check_masses(ids: Identifications, trial: Trial) -> list[str]:
    """A sequence settles its mass, but a typed mass may be any of several."""
    typed = ids["sequence"][trial.ions["row"]] == ""
    slip, share = (
        trial.slip_in_masses() if 2 * typed.sum() > len(typed) and not trial.too_rounded else ("", 0.0)
    )
    if not slip:
        return []
    problem = f"{share:.0%} of its masses {slip}. Give the neutral, monoisotopic mass of the light form"
    if share > _MOST_SLIPPED:
        raise InputError(f"{ids.source}: {problem}.")
    return [f"Warning: in {ids.source}, {problem}"]


def _readings(ids: Identifications, run: Run) -> dict[str, Column]:
    """Times for the matches, each with what to say if it is used. The most direct comes first."""
    rt, scan, index = ids["rt"], ids["scan"], ids["index"]
    native = ids.table.get("native_id", np.full(len(ids), ""))
    by_native = np.array([run.native_times.get(text, np.nan) for text in native.tolist()])
    by_scan = np.array([run.scan_times.get(number, np.nan) for number in scan.tolist()])

    def by_position(position: Column) -> Column:
        return np.asarray(
            np.append(run.index_times, np.nan)[
                np.where((position >= 0) & (position < len(run.index_times)), position, -1)
            ]
        )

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
        if not any(
            np.allclose(times, known, rtol=0, atol=_SAME_TIME, equal_nan=True) for known in readings.values()
        ):
            readings[note] = times
    return readings


def _between_scans(scan: Column, run: Run) -> Column:
    """A file without its fragment scans still has the survey scans on either side of each."""
    numbers, times = np.array(sorted(run.scan_times.items()) or [(0, np.nan)]).T
    if not (np.diff(times) >= 0).all():
        return np.full(len(scan), np.nan)
    return np.where(scan >= 0, np.interp(scan, numbers, times, left=np.nan, right=np.nan), np.nan)


def _outside(ids: Identifications, run: Run) -> str:
    if np.isnan(rt := ids["rt"]).all():
        return f"it has no times, and {run.name} has none of the scans or spectrum ids that it names"
    return (
        f"its times, {np.nanmin(rt):.0f} to {np.nanmax(rt):.0f} s, lie outside {run.name}, "
        f"which covers {run.time[0]:.0f} to {run.time[-1]:.0f} s"
    )


def _verdict(ids: Identifications, trial: Trial, run: str) -> list[str]:
    # Without times, a crowded run holds almost any mass somewhere.
    if trial.fits_plainly or (np.isnan(trial.ions["rt"]).all() and trial.mass_chance > 0.25):
        return []
    found = f"only {trial.found} of {trial.count} ions that were tried are seen in {run}"
    if trial.count < FEWEST_TO_JUDGE:
        return [f"Warning: in {ids.source}, {found}. Check that the two files belong together"] * (
            not trial.found
        )
    cause = _likely_cause(trial)
    if trial.fits and not cause:
        return [
            f"Warning: in {ids.source}, {found}. Many matches are weak or false: check that it was filtered"
        ]
    cause = cause or "Check that it is of this run, and that its modifications and charges are right"
    by_chance = f"chance alone gives {trial.chance * trial.count:.0f}"
    raise InputError(f"{ids.source}: it does not fit the run: {found}, and {by_chance}. {cause}.")


def _likely_cause(trial: Trial) -> str:
    """Of a poor fit: a change that makes it a good one."""

    def is_better(other: Trial) -> bool:
        return other.found > 1.5 * trial.found and other.beats(trial) and other.fits

    if trial.too_rounded:
        return "Its masses are rounded: give four decimals"
    far = replace(trial, reach=trial.reach._replace(widest=_FAR_PPM))
    if is_better(far):
        offset = far.sightings()[1]
        advice = f"recalibrate the run, or give --tolerance {min(abs(offset) + 40, 300):.0f}"
        return f"Its masses fit at {offset:+.0f} ppm: {advice}"
    if np.isnan(trial.ions["rt"]).all():
        return ""
    shift = trial.time_shift(np.inf)
    if is_better(trial.changed(rt=trial.ions["rt"] + shift)):
        return (
            f"Its ions elute {_later(shift)} than it says: it may be of another injection, or of a cut file"
        )
    if is_better(trial.changed(rt=trial.ions["rt"] * np.nan)):
        return "Its masses are in the run, but not at its times or scans: it is probably of another run"
    return ""


def _later(shift: float) -> str:
    return f"{abs(shift):.0f} s {'later' if shift > 0 else 'earlier'}"
