"""Finds the jumps of a run's mass error, as when a lock mass is lost, without knowing any of its ions.

The tallest peaks of one spectrum are nearly all in the next one too, so their common change in m/z is the
instrument's. A slow drift cannot be told from noise in this way, and is left to the identified ions.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from o18jax.data.notes import Note
from o18jax.data.run import Run
from o18jax.data.tables import Column, Ragged

_TALLEST = 48  # the peaks of each spectrum that are followed into the next
_WIDEST_JUMP, _LEAST_JUMP = 80.0, 2.5  # ppm
_FEWEST_PEAKS = 3  # that must agree on a step
_DEVIATIONS = 6.0  # by which a jump must exceed the usual steps
_SHORTEST_LEVEL = 4  # spectra; a briefer excursion is left alone
_MOST_NAMED = 4


def without_jumps(run: Run) -> tuple[Run, list[Note]]:
    """A stream with all its m/z brought to its commonest level of error, and a note on any jumps."""
    jumps = _jumps(run) if len(run) > 2 * _SHORTEST_LEVEL else np.zeros(len(run))
    if not len(places := np.flatnonzero(jumps)):
        return run, []
    level = np.cumsum(jumps)
    factor = 1 + 1e-6 * (level - np.quantile(level, 0.5, method="nearest"))
    rows = run.peaks.rows | {"mz": run.peaks.rows["mz"] / factor.repeat(run.peaks.counts)}
    named = ", ".join(f"by {jumps[at]:+.0f} ppm at {run.time[at]:.0f} s" for at in places[:_MOST_NAMED])
    more = f" and {len(places) - _MOST_NAMED} times more" * (len(places) > _MOST_NAMED)
    note = Note(f"the mass error jumps {named}{more}, which is corrected").about(run.name)
    return replace(run, peaks=Ragged(run.peaks.offsets, rows)), [note]


def _jumps(run: Run) -> Column:
    """The jump in ppm that each spectrum makes from the one before it, which is zero for nearly all."""
    changes = _changes(run)
    step = _medians(changes)
    distance = np.abs(changes - step[:, None])
    if not np.isfinite(distance).any():
        return step * 0
    scatter = 1.4826 * np.nanmedian(distance) + 0.1
    agreeing = (distance < 3 * scatter).sum(axis=1)
    step = np.where(agreeing >= np.maximum(_FEWEST_PEAKS, np.isfinite(changes).sum(axis=1) / 2), step, 0.0)
    # A median filter keeps an edge, and drops a step that the next spectra take back.
    level = ndimage.median_filter(np.cumsum(step), 2 * _SHORTEST_LEVEL - 1, mode="nearest")
    usual = np.maximum(1.4826 * np.median(np.abs(step)), scatter / np.sqrt(np.maximum(agreeing, 1)))
    is_jump = np.abs(np.diff(level, prepend=level[0])) > np.maximum(_DEVIATIONS * usual, _LEAST_JUMP)
    return np.where(is_jump, step, 0.0)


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
