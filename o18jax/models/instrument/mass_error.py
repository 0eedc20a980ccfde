"""Finds the jumps of a run's mass error, as when a lock mass is lost, without knowing any of its ions.

The tallest peaks of one spectrum are nearly all in the next one too, so their common change in m/z is the
instrument's. A slow drift cannot be told from noise in this way, and is left to the identified ions.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from o18jax.data.notes import Note
from o18jax.data.run import Run
from o18jax.data.spread import SD_PER_MAD
from o18jax.data.tables import Column, Ragged

_TALLEST = 48  # the peaks of each spectrum that are followed into the next
_WIDEST_JUMP, _LEAST_JUMP = 80.0, 2.5  # ppm
_FEWEST_PEAKS = 3  # that must agree on a step
_DEVIATIONS = 6.0  # by which a jump must exceed the usual steps
_SHORTEST_LEVEL = 4  # spectra; a briefer excursion is left alone
_MOST_NAMED = 4


class _Course(NamedTuple):
    """How the mass error changes from each spectrum to the next, in ppm."""

    step: Column  # measured, without the excursions that the next spectra take back
    step_sd: Column
    jump: Column  # the step where it is far beyond its error, and 0 for nearly all spectra


def without_jumps(run: Run) -> tuple[Run, list[Note]]:
    """A stream with all its m/z brought to its commonest level of error, and a note on any jumps."""
    if len(run) <= 2 * _SHORTEST_LEVEL:
        return run, []
    course = _course(run)
    if not len(places := np.flatnonzero(jumps := course.jump)):
        return run, []
    level = _level(course)
    factor = 1 + 1e-6 * (level - np.quantile(level, 0.5, method="nearest"))
    rows = run.peaks.rows | {"mz": run.peaks.rows["mz"] / factor.repeat(run.peaks.counts)}
    named = ", ".join(f"by {jumps[at]:+.0f} ppm at {run.time[at]:.0f} s" for at in places[:_MOST_NAMED])
    more = f" and {len(places) - _MOST_NAMED} times more" * (len(places) > _MOST_NAMED)
    note = Note(f"the mass error jumps {named}{more}, which is corrected").about(run.name)
    return replace(run, peaks=Ragged(run.peaks.offsets, rows)), [note]


def _level(course: _Course) -> Column:
    """The error to take out of each spectrum: the sum of the jumps so far, and any drift that a jump undoes.

    A lock mass that returns ends a drift by a jump. To take out only such jumps would add up all the drifts.
    """
    change, places = course.jump.copy(), np.flatnonzero(course.jump)
    for start, place in zip(np.r_[0, places[:-1] + 1], places, strict=True):
        steps, jump = course.step[start:place], course.jump[place]
        drift, drift_sd = steps.sum(), np.linalg.norm(course.step_sd[start:place])
        if -np.sign(jump) * drift > max(abs(jump) / 2, 2 * drift_sd):
            change[start:place] = steps * min(-jump / drift, 2.0)
    return np.cumsum(change)


def _course(run: Run) -> _Course:
    changes = _changes(run)
    step = _medians(changes)
    distance = np.abs(changes - step[:, None])
    if not np.isfinite(distance).any():
        return _Course(*np.zeros((3, len(run))))
    scatter = SD_PER_MAD * np.nanmedian(distance) + 0.1
    agreeing = (distance < 3 * scatter).sum(axis=1)
    step = np.where(agreeing >= np.maximum(_FEWEST_PEAKS, np.isfinite(changes).sum(axis=1) / 2), step, 0.0)
    # A median filter keeps an edge, and drops a step that the next spectra take back.
    level = ndimage.median_filter(np.cumsum(step), 2 * _SHORTEST_LEVEL - 1, mode="nearest")
    step_sd = np.maximum(SD_PER_MAD * np.median(np.abs(step)), scatter / np.sqrt(np.maximum(agreeing, 1)))
    lasting = np.diff(level, prepend=level[0])
    is_jump = np.abs(lasting) > np.maximum(_DEVIATIONS * step_sd, _LEAST_JUMP)
    # The filter wears an edge down a little, so a tidy jump is measured better by its own step.
    size = np.where(np.abs(step - lasting) < np.abs(lasting) / 4, step, lasting)
    return _Course(lasting, step_sd, np.where(is_jump, size, 0.0))


def _changes(run: Run) -> Column:
    """By how many ppm the tallest peaks [spectrum, peak] have moved since the last spectrum, or NaN."""
    changes, last = np.full((len(run), _TALLEST), np.nan), np.zeros(0)
    for spectrum in range(len(run)):
        peaks = run.peaks.group(spectrum)
        mz, height = peaks["mz"], peaks["height"]
        if len(mz) > _TALLEST:
            mz = np.sort(mz[np.argpartition(height, -_TALLEST)[-_TALLEST:]])
        if len(last):
            nearest = last[np.searchsorted((last[1:] + last[:-1]) / 2, mz)]
            changes[spectrum, : len(mz)] = 1e6 * (mz / nearest - 1)
        last = mz if len(mz) else last
    return np.where(np.abs(changes) < _WIDEST_JUMP, changes, np.nan)


def _medians(values: Column) -> Column:
    """The median of each row's finite values, or 0 if it has none."""
    ranked, count = np.sort(values, axis=1), np.isfinite(values).sum(axis=1, keepdims=True)
    middle = np.take_along_axis(
        ranked, np.hstack([(count - 1).clip(0) // 2, count // 2]).clip(0, _TALLEST - 1), 1
    )
    return np.asarray(np.nan_to_num(middle.mean(axis=1)))
