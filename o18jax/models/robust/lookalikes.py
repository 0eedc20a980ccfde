"""An unlabelled peptide that is heavier by the label's shift looks like a heavy form. No fit can tell them
apart, but the run can: the more of its ions are light only, the likelier the lookalike.

    odds = share that is light only * odds of the coincidence * likelihood ratio / share like this ion  (R16)
"""

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.tables import Column
from o18jax.models.robust import priors
from o18jax.models.robust.unmix import Posterior


def lookalike_odds(
    fit: Posterior, seen: Column, identified: Column, sites: Sites, calibration: Calibration, purity: float
) -> Column:
    """`seen` counts the spectra that show each peak."""
    light_only, heavy_only = calibration.one_channel
    # It takes no coincidence for discovery to have misread a lone envelope.
    accompanied = identified | (seen[:, : sites.shift] > 1).any(axis=1)
    coincidence = np.where(
        accompanied, priors.ENVELOPE_ODDS * max(calibration.crowding, priors.LEAST_RATE), 1
    )
    as_lone = light_only * coincidence / heavy_only
    # A lookalike has no partly labelled form. A label that is made in one step has none either.
    z = (1 - fit.incorporation / purity) / np.maximum(fit.incorporation_sd, priors.LEAST_INCORPORATION_SD)
    complete = np.exp(-(z**2) / 2) * priors.COMPLETE_RATIO * (sites.exchanging > 1)
    as_pair = light_only * coincidence * complete / (1 - light_only - heavy_only)
    return np.asarray(np.where(fit.heavy_only > priors.EMPTY_CHANCE, as_lone, as_pair))
