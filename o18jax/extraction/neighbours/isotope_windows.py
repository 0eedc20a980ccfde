"""Reads each ion's ladder from the spectra. Unlike a window, a rung keeps a centroid that a neighbour has
pulled away from it."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column, Table
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.neighbours import priors
from o18jax.extraction.neighbours.species import Ladder
from o18jax.extraction.centroids.chromatograms import Accuracy, find_cells

_MERGE_MARGIN = 1.2  # the run's merge distance is that of its closest peaks, and others merge a little sooner
_TINY = 1e-30
_BLEND_REACH = (0.002, 0.004)  # Da by which the isotopes of peaks 0 and 1, and of any other, widen a window


class Rungs(NamedTuple):
    """As measured. The heights and errors are in single precision, as the spectra's own heights are."""

    height: Column  # [ion, spectrum, rung]
    mz_error: Column  # ppm, or 0 where nothing was seen
    limit: Column  # [ion, spectrum]
    spray: Column  # [ion, spectrum]
    tolerance: Column  # [ion, rung], ppm
    merge_distance: Column  # [ion], ppm


def own_rungs(envelope: Envelope) -> slice:
    return slice(priors.RUNGS_BELOW, priors.RUNGS_BELOW + envelope.sites.peaks)


def read_rungs(
    index: PeakIndex, ions: Table, envelope: Envelope, first: Column, spectra: int, accuracy: Accuracy
) -> Rungs:
    run, mass, own = index.run, ions["mass"][:, None], envelope.blends().centre
    below, above = np.arange(-priors.RUNGS_BELOW, 0), np.arange(1, priors.RUNGS_ABOVE + 1)
    steps = np.hstack([own[:, :1] + NATURAL_STEP * below, own, own[:, -1:] + NATURAL_STEP * above])
    centre = mz_of(mass + steps, ions["charge"][:, None])
    centre *= accuracy.shift(centre, np.clip((first + spectra / 2) / len(run), 0, 1)[:, None])
    tolerance = np.hypot(accuracy.tolerance, 1e6 * _by_rung(_BLEND_REACH, envelope) / mass)
    reach = np.maximum(_MERGE_MARGIN * 1e6 * run.merge_distance(centre) / centre, tolerance)
    hits, cell = find_cells(index, centre * (1 - 1e-6 * reach), centre * (1 + 1e-6 * reach), first, spectra)
    error, shape = 1e6 * (hits.mz / centre.take(hits.window) - 1), (len(first), spectra, centre.shape[1])

    # A centroid beside the window counts only where there is none inside it.
    inside, filled = np.abs(error) <= tolerance.take(hits.window), np.zeros(np.prod(shape), bool)
    filled[cell[inside]] = True
    counted = hits.height * (inside | ~filled[cell])
    height, moment = (
        np.bincount(cell, values, filled.size).astype(np.float32).reshape(shape)
        for values in (counted, counted * error)
    )
    mz_error, spectrum = moment / (height + _TINY), first[:, None] + np.arange(spectra)
    height.transpose(0, 2, 1)[~run.covers(centre)] = np.nan
    height[(spectrum < 0) | (spectrum >= len(run))] = np.nan
    limit, spray = (values.take(spectrum, mode="clip") for values in (run.limits, run.spray))
    return Rungs(height, mz_error, limit, spray, tolerance, reach[:, priors.RUNGS_BELOW] / _MERGE_MARGIN)


def as_ladder(
    rungs: Rungs, mass: Column, envelope: Envelope, accuracy: Accuracy, together: int, width: float
) -> tuple[Ladder, Column]:
    """With so many spectra `together` in a row, and the spray made steady. `width` is in rows.

    Also gives what a height of 1 stands for [ion, spectrum].
    """
    unit = (rungs.limit.mean(axis=1, keepdims=True) * rungs.spray).astype(np.float32)

    def in_rows(values: Column) -> Column:
        parts = (values[:, start::together].astype(np.float32, copy=False) for start in range(together))
        return np.asarray(reduce(add, parts) / together)

    steady = rungs.height / unit[..., None]
    height, limit = in_rows(steady), in_rows(rungs.limit / unit)
    seen = np.fmax(height, _TINY)
    weak_variance = 2 * max(accuracy.weak_sd**2 - accuracy.strong_sd**2, accuracy.strong_sd**2)
    scatter = float(accuracy.strong_sd**2) + float(weak_variance) * np.minimum(limit[..., None] / seen, 1)
    # An error that all rows share counts as often as a peak has rows.
    shared = width * (1e6 * _by_rung(priors.BLEND_SD, envelope) / mass[:, None]) ** 2
    ladder = Ladder(
        height=height,
        unseen=in_rows(steady == 0),
        mz_error=np.where(height > 0, in_rows(steady * rungs.mz_error) / seen, 0),
        mz_precision=2 * (height > 0) / (scatter / together + shared[:, None].astype(np.float32)),
        limit=limit,
        forms=np.pad(envelope.forms, ((0, 0), (0, 0), (priors.RUNGS_BELOW, priors.RUNGS_ABOVE))),
        merge_distance=rungs.merge_distance,
    )
    return ladder, unit


def _by_rung(values: tuple[float, float], envelope: Envelope) -> Column:
    """The first for the ion's peaks 0 and 1, and the second for every other rung."""
    peak = np.arange(-priors.RUNGS_BELOW, envelope.sites.peaks + priors.RUNGS_ABOVE)
    return np.where((peak == 0) | (peak == 1), *values)
