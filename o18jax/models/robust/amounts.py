"""Between the stages: the whole error of each peak's amount.

    variance = that of stage one + (common^2 + weak^2) expected^2 + the pattern's + the neighbours'      (R5)

All terms but the first are shared by the heights of a chromatogram, so more spectra do not shrink them.
Two errors are shared more widely. A *tilt* of the natural pattern is the same in every form, and so hardly
moves the ratio. An error in the neighbours' size is the same in all the peaks that they share. The ion's
pattern reveals it, unless they lie on a whole channel.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from o18jax.chemistry.envelope import Envelope, moved_up
from o18jax.data.calibration import Calibration
from o18jax.data.tables import Column
from o18jax.engine.kernel import AnyArray
from o18jax.models.robust import centroids, priors
from o18jax.models.robust.chromatograms import ChromatogramFits, channel_peaks
from o18jax.models.robust.known import Known


class Amounts(NamedTuple):
    """What stage two knows of each cluster."""

    amount: Float[AnyArray, "peak batch"]  # NaN where the peak was not measured
    pattern: Float[AnyArray, "... peak batch"]  # the `Envelope.design`
    variance: Float[AnyArray, "peak batch"]
    tilt: Float[AnyArray, "tilt peak batch"]  # what one deviation of each shared error adds
    distortion: Float[AnyArray, "peak batch"]  # the further variance, if the pattern is distorted
    interference_ratio: Float[AnyArray, "peak batch"]  # its likelihood ratio, from the chromatogram alone
    ratio_variance: Float[AnyArray, " batch"]  # of the log ratio, from errors that leave no misfit
    uptake: Float[AnyArray, " batch"]  # the share of the heavy form that has one more site (R14)
    terminus: Int[AnyArray, " batch"]  # the ion's row of `Calibration.terminus_weights`


def with_errors(found: ChromatogramFits, known: Known, calibration: Calibration) -> Amounts:
    """The amounts of stage one with their whole error (R5), and the signs of interference in each."""
    common, weak, per_neutron, *of_weak = calibration.trace_error
    envelope, guessed = known.envelope, known.guessed[:, None]
    sites, pattern = envelope.sites, envelope.pattern
    amount = np.nan_to_num(found.amount)
    form_amounts = _rough_form_amounts(amount, envelope)

    def of_forms(amounts: Column, values: Column) -> Column:
        return np.asarray(np.einsum("nf,nfk->nk", amounts, envelope.placed(values)))

    # An error scales with what a peak should be, so one that reads low must not seem the surer for it.
    expected = np.maximum(amount, of_forms(form_amounts, pattern))
    relative = common**2 + (weak / (1 + found.apex / priors.HALF_WEAK)) ** 2
    tilted, of_formula = np.arange(sites.peaks) * pattern, per_neutron**2 + guessed * priors.AVERAGINE_SD**2
    weakness = 1 / (1 + found.apex.max(axis=1, keepdims=True, initial=0) / priors.HALF_WEAK_TILT)
    tilt = np.sqrt(of_formula + (of_weak[0] * weakness) ** 2) * tilted
    bump = np.hypot(guessed * priors.SULPHUR_SD, of_weak[1] * weakness) * moved_up(pattern, (0, 0, 1))
    of_pattern = priors.BESIDES_TILT**2 * of_formula * tilted**2
    offsets = centroids.offsets(found, known, form_amounts, calibration.shared_mz_error)
    of_neighbours = found.neighbours_sd**2 + (priors.NEIGHBOUR_SD * found.neighbours) ** 2
    variance = found.variance + relative * expected**2 + of_forms(form_amounts**2, of_pattern)
    variance += of_neighbours + offsets.squared_share * amount**2

    contrast = _channel_contrast(expected, variance, known)
    # The more a neighbour's profile is like the ion's, the further an error in it moves the ion's amount.
    likeness = found.neighbours_sd / np.sqrt(found.variance + 1e-100)
    neighbours_size = found.neighbours * (priors.SIZE_SD + priors.LIKENESS_SD * np.minimum(likeness, 2))
    of_channels = priors.CHANNEL_SHARE**2 * offsets.contrast(contrast).squared_share
    signs = priors.OUTLIER_FACTOR**found.outlier_share
    neighbour_share = found.neighbours / (found.neighbours + amount + 1e-100)
    signs *= priors.NEIGHBOUR_FACTOR ** (neighbour_share * np.minimum(likeness, 1.5))
    signs *= 1 + np.minimum(priors.OFFSET_FACTOR * offsets.surprise, priors.MOST_OFFSET_FACTOR)
    # With no more peaks than states the fit is exact, so no misfit could reveal an interfered peak.
    checkable = np.isfinite(found.amount).sum(axis=1, keepdims=True) > len(sites.states)
    level = np.log(expected + 1e-100)
    tilts = np.stack([of_forms(form_amounts, tilt), of_forms(form_amounts, bump), neighbours_size], axis=1)
    return Amounts(
        amount=found.amount,
        pattern=envelope.design,
        variance=variance,
        tilt=np.concatenate([tilts, known.nuisance_error], axis=1),
        distortion=(priors.DISTORTION_SD * (level.max(axis=1, keepdims=True) - level) * expected) ** 2,
        interference_ratio=priors.CLEAN_RATIO * signs * checkable,
        ratio_variance=np.minimum(
            np.maximum(found.ratio_drift, found.ratio_scatter) + of_channels + known.lead_error**2,
            priors.MOST_DRIFT,
        ),
        uptake=np.zeros(len(amount)),
        terminus=known.terminus,
    )


def _channel_contrast(expected: Column, variance: Column, known: Known) -> Column:
    """The approximate derivative of the log ratio by the log of each amount [ion, peak]."""
    information = np.nan_to_num(expected**2 / (variance + (priors.USUAL_ERROR * expected) ** 2 + 1e-100))
    contrast = np.zeros_like(expected)
    for sign, peaks in zip((-1, 1), channel_peaks(known.envelope.sites), strict=True):
        of_channel = information[:, peaks]
        contrast[:, peaks] = sign * of_channel / (of_channel.sum(axis=1)[:, None] + 1e-100)
    return contrast


def _rough_form_amounts(amount: Column, envelope: Envelope) -> Column:
    """Each form's amount [ion, form], from what the lighter forms leave of its first peak."""
    forms = envelope.forms
    found = np.zeros(forms.shape[:2])
    for form, start in enumerate(envelope.form_starts):
        lighter = (found * forms[:, :, start]).sum(axis=1)
        found[:, form] = np.maximum(amount[:, start] - lighter, 0) / forms[:, form, start]
    return found
