"""Reads each ion's isotope window from the spectra, with the centroids that a neighbour has pulled aside."""

from functools import reduce
from operator import add
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.elements import NATURAL_STEP, mz_of
from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column
from o18jax.extraction.centroids.chromatograms import find_cells
from o18jax.extraction.centroids.index import PeakIndex
from o18jax.extraction.centroids.leads import Leads
from o18jax.extraction.centroids.mass_accuracy import Accuracy
from o18jax.extraction.neighbours import priors
from o18jax.extraction.neighbours.species import IsotopeWindow
from o18jax.extraction.targets import Targets
from o18jax.models.instrument.signal import Detector

_MERGE_MARGIN = 1.2  # the run's merge distance is that of its closest peaks, and others merge a little sooner
_TINY, _HUGE = 1e-30, float(np.finfo(np.float32).max)
_TALLEST = 1e15  # in detection limits; the fit squares heights in single precision, which must not overflow
_AROUND = ((0, 0), (priors.ISOTOPES_BELOW, priors.ISOTOPES_ABOVE))  # pads the own peaks to a whole window
_BLEND_REACH = (0.002, 0.004)  # Da by which the isotopes of peaks 0 and 1, and of any other, widen a window


class Measured(NamedTuple):
    """The windows in each spectrum. Heights and errors are in single precision, like the spectra."""

    height: Column  # [ion, spectrum, isotope]
    mz_error: Column  # ppm, or 0 where nothing was seen
    detection_limit: Column  # [ion, spectrum]
    spray: Column  # [ion, spectrum]
    tolerance: Column  # [ion, isotope], ppm
    merge_distance: Column  # [ion], ppm


def own_isotopes(envelope: Envelope) -> slice:
    return slice(priors.ISOTOPES_BELOW, priors.ISOTOPES_BELOW + envelope.sites.peaks)


def read_isotopes(
    index: PeakIndex,
    targets: Targets,
    envelope: Envelope,
    first: Column,
    spectra: int,
    accuracy: Accuracy,
    leads: Leads | None = None,
) -> Measured:
    """Reads the isotope windows in `spectra` consecutive spectra from each target's `first` on."""
    if leads is None:
        return _read(index, targets, envelope, first, spectra, accuracy)
    leads, margin = leads._replace(spectra=np.pad(leads.spectra, _AROUND, "edge")), leads.margin
    wide = _read(index, targets, envelope, first - margin, spectra + 2 * margin, accuracy)
    height, mz_error = leads.aligned(wide.height, wide.mz_error, wide.spray)
    limit, spray = (values[:, margin:-margin] for values in (wide.detection_limit, wide.spray))
    return wide._replace(height=height, mz_error=mz_error, detection_limit=limit, spray=spray)


def _read(
    index: PeakIndex, targets: Targets, envelope: Envelope, first: Column, spectra: int, accuracy: Accuracy
) -> Measured:
    run, mass, own = index.run, targets.mass[:, None], envelope.blends().centre
    below, above = np.arange(-priors.ISOTOPES_BELOW, 0), np.arange(1, priors.ISOTOPES_ABOVE + 1)
    steps = np.hstack([own[:, :1] + NATURAL_STEP * below, own, own[:, -1:] + NATURAL_STEP * above])
    centre = mz_of(mass + steps, targets.charge[:, None])
    centre *= accuracy.shift(centre, np.clip((first + spectra / 2) / len(run), 0, 1)[:, None])
    tolerance = np.hypot(accuracy.tolerance, 1e6 * _by_isotope(_BLEND_REACH, envelope, deviations=2) / mass)
    reach = np.maximum(_MERGE_MARGIN * 1e6 * run.merge_distance(centre) / centre, tolerance)
    hits, cell = find_cells(index, centre * (1 - 1e-6 * reach), centre * (1 + 1e-6 * reach), first, spectra)
    error, shape = 1e6 * (hits.mz / centre.take(hits.window) - 1), (len(first), spectra, centre.shape[1])

    # A centroid outside the tolerance counts only where there is none inside it.
    inside, filled = np.abs(error) <= tolerance.take(hits.window), np.zeros(np.prod(shape), bool)
    filled[cell[inside]] = True
    counted = hits.height * (inside | ~filled[cell])
    height, moment = (
        np.bincount(cell, values, filled.size).clip(-_HUGE, _HUGE).astype(np.float32).reshape(shape)
        for values in (counted, counted * error)
    )
    mz_error, spectrum = moment / (height + _TINY), first[:, None] + np.arange(spectra)
    height.transpose(0, 2, 1)[~run.covers(centre)] = np.nan
    height[(spectrum < 0) | (spectrum >= len(run))] = np.nan
    limit, spray = (
        run.limits_at(spectrum, centre[:, [priors.ISOTOPES_BELOW]]),
        run.spray.take(spectrum, mode="clip"),
    )
    merge_distance = reach[:, priors.ISOTOPES_BELOW] / _MERGE_MARGIN
    return Measured(height, mz_error, limit, spray, tolerance, merge_distance)


def as_window(
    measured: Measured,
    mass: Column,
    envelope: Envelope,
    accuracy: Accuracy,
    detector: Detector,
    together: int,
    width: float,
) -> tuple[IsotopeWindow, Column]:
    """Averages `together` spectra into each row, corrected for the spray. `width` is a peak's, in rows.

    Also returns the measured height [ion, spectrum] that a height of 1 in the window stands for.
    """
    unit = (measured.detection_limit.mean(axis=1, keepdims=True) * measured.spray).astype(np.float32)

    def in_rows(values: Column) -> Column:
        parts = (values[:, start::together].astype(np.float32, copy=False) for start in range(together))
        return np.asarray(reduce(add, parts) / together)

    steady = np.minimum(detector.unclipped(measured.height) / unit[..., None].astype(float), _TALLEST).astype(
        np.float32
    )
    height, limit = in_rows(steady), in_rows(measured.detection_limit / unit)
    seen = np.fmax(height, _TINY)
    weak_variance = 2 * max(accuracy.weak_sd**2 - accuracy.strong_sd**2, accuracy.strong_sd**2)
    scatter = float(accuracy.strong_sd**2) + float(weak_variance) * np.minimum(limit[..., None] / seen, 1)
    # An error that all rows share counts as often as a peak has rows.
    shared = width * (1e6 * _by_isotope(priors.BLEND_SD, envelope) / mass[:, None]) ** 2
    window = IsotopeWindow(
        height=height,
        unseen=in_rows(steady == 0),
        mz_error=np.where(height > 0, in_rows(steady * measured.mz_error) / seen, 0),
        mz_precision=2 * (height > 0) / (scatter / together + shared[:, None].astype(np.float32)),
        detection_limit=limit,
        forms=np.pad(_bounding_forms(envelope), ((0, 0), *_AROUND)),
        merge_distance=measured.merge_distance,
    )
    return window, unit


def _bounding_forms(envelope: Envelope) -> Column:
    """The forms, with the peaks of an imperfect labelling kept too low to bound a form's amount.

    Such a peak may be absent, since the run's own labelling is not known yet.
    """
    sure = envelope.sure_forms
    return np.asarray(
        np.minimum(envelope.forms, np.maximum(sure, 0.9 * priors.MAIN_PEAK * sure.max(axis=2, keepdims=True)))
    )


def _by_isotope(values: tuple[float, float], envelope: Envelope, deviations: float = 1) -> Column:
    """Returns a value for each isotope of the window: `values[0]` for isotopes 0 and 1, else `values[1]`.

    Where channels of a tag blend in a peak, `deviations` times its `blend_sd` is added in quadrature.
    """
    peak = np.arange(-priors.ISOTOPES_BELOW, envelope.sites.peaks + priors.ISOTOPES_ABOVE)
    usual = np.where((peak == 0) | (peak == 1), *values)
    return (
        usual
        if envelope.blend_sd is None
        else np.hypot(usual, deviations * np.pad(envelope.blend_sd, _AROUND))
    )
