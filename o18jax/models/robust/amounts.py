"""Between the stages: the whole error of each peak's amount.

    variance = that of stage one + (common^2 + weak^2) expected^2 + that of the natural pattern          (R5)

The last two terms are shared by all heights of a chromatogram, so more spectra do not shrink them.
"""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.data.tables import Column
from o18jax.engine.typed import AnyArray
from o18jax.models.robust import priors
from o18jax.models.robust.chromatograms import Chromatograms


class Amounts(NamedTuple):
    """What stage two knows of each cluster. All but the last are [peak]."""

    amount: AnyArray  # NaN where the peak was not measured
    pattern: AnyArray  # natural
    variance: AnyArray
    distortion: AnyArray  # the further variance, if the pattern is distorted
    interference_ratio: AnyArray  # the likelihood ratio of interference, from the chromatogram alone
    ratio_drift: AnyArray


def with_errors(found: Chromatograms, envelope: Envelope, guessed: Column, shared_error: Column) -> Amounts:
    """`guessed` marks the patterns that do not come from a formula."""
    common, weak, per_neutron = shared_error
    sites, pattern, forms, guessed = envelope.sites, envelope.pattern, envelope.forms, guessed[:, None]
    form_amounts = _rough_form_amounts(np.nan_to_num(found.amount), forms)
    # An error scales with what a peak should be, so one that reads low must not seem the surer for it.
    expected = np.fmax(found.amount, np.einsum("nf,nfk->nk", form_amounts, forms))
    relative = common**2 + (weak / (1 + found.apex / priors.HALF_WEAK)) ** 2
    of_pattern = (per_neutron**2 + guessed * priors.AVERAGINE_SD**2) * (np.arange(sites.peaks) * pattern) ** 2
    of_pattern += guessed * (priors.SULPHUR_SD * forms[:, 1]) ** 2
    of_pattern = np.einsum("nf,nfk->nk", form_amounts**2, Envelope(sites, of_pattern).forms)
    level = np.log(expected + 1e-100)
    # The model fits as many peaks as it has states exactly, so nothing could speak against one of so few.
    checkable = np.isfinite(found.amount).sum(axis=1, keepdims=True) > len(sites.states)
    return Amounts(
        amount=found.amount,
        pattern=pattern,
        variance=found.variance + relative * expected**2 + of_pattern,
        distortion=(priors.DISTORTION_SD * (level.max(axis=1, keepdims=True) - level) * expected) ** 2,
        interference_ratio=priors.CLEAN_RATIO * priors.OUTLIER_FACTOR**found.outlier_share * checkable,
        ratio_drift=found.ratio_drift,
    )


def _rough_form_amounts(amount: Column, forms: Column) -> Column:
    """The amounts [ion, 18O atoms], each from what the lighter forms leave of its first peak."""
    found = np.zeros(forms.shape[:2])
    for atoms in range(forms.shape[1]):
        lighter = (found * forms[:, :, 2 * atoms]).sum(axis=1)
        found[:, atoms] = np.maximum(amount[:, 2 * atoms] - lighter, 0) / forms[:, 0, 0]
    return found
