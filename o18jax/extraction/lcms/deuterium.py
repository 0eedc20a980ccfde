"""Learns how much earlier deuterium makes a form elute: in the whole run, and then for each ion.

A lead is right if it makes the channels' chromatograms proportional. It is counted in spectra for each atom.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage, special

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column
from o18jax.extraction.centroids.chromatograms import Chromatograms
from o18jax.extraction.lcms import elution
from o18jax.extraction.lcms.elution import ElutionPeaks

_WIDEST_LEAD, _USUAL_LEAD = 0.1, 0.03  # peak widths for each atom; runs differ by as much as the usual one
_LONGEST_LEAD = 1.0  # peak widths, on either side of the ion's time
_COMPARED_WIDTHS = 0.7  # the deviation of the window around the apex in which chromatograms are compared
_DOF = 5.0  # the independent residuals in that window of smoothed chromatograms, for each further channel
_LEAST_MISFIT = 1e-4  # as a share of the signal: no two chromatograms agree better
_STRONG = 6.0  # detection limits that each channel of a training ion reaches
_SPREADS = np.array([0.15, 0.3, 0.6])  # the deviations between ions that are tried, as shares of their mean
_RATIO_PER_WIDTH = 0.7  # the change in the log ratio if the lead is wrong by a peak width, in simulated runs
_WIDTH_IN_DEVIATIONS = 2.355  # of a Gaussian at half height
_SPRAY_SPECTRA = (
    2.0  # the deviation of the smoothing behind `Run.spray`; slower changes are left in the heights
)
_STRAYS = 0.1  # the share of training ions whose chromatograms mislead, as where a neighbour overlaps


class IsotopeEffect(NamedTuple):
    """The lead of a run's ions and its spread, or each ion's own lead and its error."""

    mean: Any = 0.0
    sd: Any = 0.0


def peak_leads(envelope: Envelope, per_atom: Column | float, width: float) -> Column | None:
    """The lead [ion, peak] of each peak: the mean of the channels that add to it. None without deuterium."""
    if envelope.deuterium is None:
        return None
    leads = _channel_leads(envelope, per_atom, width)
    return np.asarray(np.einsum("nc,nck->nk", leads, envelope.forms) / envelope.forms.sum(axis=1))


def _channel_leads(envelope: Envelope, per_atom: Column | float, width: float) -> Column:
    """The spectra [ion, channel] by which each channel precedes the ion's time."""
    assert envelope.deuterium is not None
    atoms = envelope.deuterium - envelope.deuterium[:, [0, -1]].mean(axis=1, keepdims=True)
    longest = _LONGEST_LEAD * width
    return np.asarray(np.clip(np.reshape(per_atom, (-1, 1)) * atoms, -longest, longest))


def learn_effect(
    xics: Chromatograms, peaks: ElutionPeaks, last: IsotopeEffect, width: float
) -> IsotopeEffect:
    """The run's lead, from the strong ions among chromatograms that were read with the `last` one."""
    if xics.envelope.deuterium is None:
        return last
    traces = _traces(xics, peaks, width)
    near = np.abs(np.arange(traces.shape[2]) - peaks.apex[:, None]) < width
    strong = (traces * near).max(axis=2, initial=0).min(axis=0) > _STRONG
    if not strong.any():
        return last._replace(sd=max(last.sd, _WIDEST_LEAD * width / 4))
    tried = _WIDEST_LEAD * width * np.linspace(-1, 1, 81)
    likelihood = _log_likelihood(xics, peaks.take(strong), traces[:, strong], last.mean, tried, width)
    # The ions' likelihoods are pooled, since one that says little would pull an average towards zero.
    mean, share = (grid.ravel() for grid in np.meshgrid(tried, _SPREADS))
    sd = np.hypot(share * mean, tried[1] - tried[0])
    population = special.softmax(-(((tried[:, None] - mean) / sd) ** 2) / 2, axis=0)
    of_ions = np.log(special.softmax(likelihood, axis=1) @ population + _STRAYS / len(tried)).sum(axis=0)
    weight = special.softmax(of_ions - (mean / (_USUAL_LEAD * width) - 1) ** 2 / 2)
    run_mean = float(weight @ mean)
    return IsotopeEffect(run_mean, float(np.sqrt(weight @ (sd**2 + (mean - run_mean) ** 2))))


def own_leads(xics: Chromatograms, peaks: ElutionPeaks, effect: IsotopeEffect, width: float) -> IsotopeEffect:
    """The posterior of each elution peak's lead, in chromatograms that were read with the run's."""
    if xics.envelope.deuterium is None:
        return effect
    deviations = np.linspace(-3.5, 3.5, 29)
    tried = effect.mean + effect.sd * deviations
    likelihood = _log_likelihood(xics, peaks, _traces(xics, peaks, width), effect.mean, tried, width)
    chance = special.softmax(likelihood - deviations**2 / 2, axis=1)
    mean = chance @ tried
    return IsotopeEffect(mean, np.sqrt((chance * (tried - mean[:, None]) ** 2).sum(axis=1)))


def ratio_deviations(envelope: Envelope, own: IsotopeEffect, width: float, spray: Column) -> Column:
    """The error [ion] that the lead adds to the log ratio of the most deuterated channel.

    It has two parts. A wrong lead cuts the two elution peaks at different heights. And `Run.spray` corrects
    only the spray's quick changes, so the slow ones differ between channels that elute at different times.
    """
    assert envelope.deuterium is not None
    atoms = np.abs(envelope.deuterium - envelope.deuterium[:, :1]).max(axis=1)
    # The mean of white noise under a Gaussian window has a Gaussian autocovariance.
    window = np.hypot(width / _WIDTH_IN_DEVIATIONS, _SPRAY_SPECTRA)
    of_mean = np.log(spray).var() / (2 * np.sqrt(np.pi) * window)
    of_spray = -2 * of_mean * np.expm1(-((own.mean * atoms / (2 * window)) ** 2))
    return np.asarray(np.sqrt(of_spray + (_RATIO_PER_WIDTH * own.sd * atoms / width) ** 2))


def _traces(xics: Chromatograms, peaks: ElutionPeaks, width: float) -> Column:
    """The smoothed chromatograms [channel, elution peak, row], in detection limits."""
    traces = elution.channel_chromatograms(xics, xics.main_peaks(xics.height) / xics.spray)[:, peaks.ion]
    limit = xics.detection_limit[peaks.ion].mean(axis=1, keepdims=True)
    # Otherwise all channels would seem to fall together where the run ends, which would pass for no lead.
    scanned = elution.smoothed(1.0 * xics.scanned[peaks.ion], width / 2) + 1e-9
    return np.array(
        [elution.smoothed(trace / limit * xics.scanned[peaks.ion], width / 2) / scanned for trace in traces]
    )


def _log_likelihood(
    xics: Chromatograms, peaks: ElutionPeaks, traces: Column, read_with: float, tried: Column, width: float
) -> Column:
    """The log likelihood [elution peak, lead] that the traces are proportional, with unknown noise."""
    envelope, row = xics.envelope.take(peaks.ion), np.arange(traces.shape[2])
    window = np.exp(-(((row - peaks.apex[:, None]) / (_COMPARED_WIDTHS * width)) ** 2) / 2)
    window = window * xics.scanned[peaks.ion]
    channel, ion, _ = np.indices(traces.shape)
    misfits = []
    for lead in tried:
        change = _channel_leads(envelope, lead, width) - _channel_leads(envelope, read_with, width)
        moved = ndimage.map_coordinates(
            traces, [channel, ion, row - change.T[..., None]], order=1, mode="nearest"
        )
        # Each channel is compared with its share of their sum, on the scale of counting noise.
        whole, sums = moved.sum(axis=0), (window * moved).sum(axis=2, keepdims=True)
        expected = whole * sums / (sums.sum(axis=0) + 1e-30)
        misfit = (window * (moved - expected) ** 2 / (expected + 1)).sum(axis=(0, 2))
        misfits.append(misfit / (sums.sum(axis=0)[:, 0] + 1) + _LEAST_MISFIT)
    return np.asarray(-_DOF * (len(traces) - 1) / 2 * np.log(np.column_stack(misfits)))
