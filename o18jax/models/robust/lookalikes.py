"""Lookalikes: unlabelled peptides that are heavier by the label's shift, and so look like a heavy form.

No fit can tell the two apart, but the more of a run's ions are light only, the likelier a lookalike is.

    odds = share that is light only * odds of the coincidence * likelihood ratio / share like this ion  (R16)
"""

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.tables import Column
from o18jax.models.robust import priors
from o18jax.models.robust.unmix import FractionPosterior


def lookalike_odds(
    fit: FractionPosterior,
    seen: Column,
    identified: Column,
    sites: Sites,
    calibration: Calibration,
    purity: float,
) -> Column:
    """The odds that an ion's heavy form is a lookalike. `seen` counts the spectra that show each peak."""
    light_only, heavy_only = calibration.one_channel
    # It takes no coincidence for discovery to have misread a lone envelope.
    accompanied = identified | (seen[:, : sites.compared[1]] > 1).any(axis=1)
    coincidence = np.where(
        accompanied, priors.ENVELOPE_ODDS * max(calibration.crowding, priors.LEAST_RATE), 1
    )
    as_lone = light_only * coincidence / heavy_only
    # A lookalike has no partly labelled form. A label that is made in one step has none either.
    z = (1 - fit.incorporation / purity) / np.maximum(fit.incorporation_sd, priors.LEAST_INCORPORATION_SD)
    complete = (
        (1 + z**2 / priors.TAIL_DOF) ** (-(priors.TAIL_DOF + 1) / 2)
        * priors.COMPLETE_RATIO
        * (sites.exchanging > 1)
    )
    as_pair = light_only * coincidence * complete / (1 - light_only - heavy_only)
    return np.asarray(np.where(fit.heavy_only > priors.EMPTY_CHANCE, as_lone, as_pair))
