"""Learns the prior of the incorporation: its components from all ions, and their weights for each C-terminal
residue."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from o18jax.data.calibration import DEFAULT_PRIOR, TERMINI, Calibration
from o18jax.data.settings import checked_water
from o18jax.data.tables import Column
from o18jax.models.robust import priors
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.stages import Stages

_SHARP_SD = 0.035  # of an incorporation that is measured well
# Quantiles that part the components; finer in the slow tail.
_PRIOR_EDGES = (0, 0.05, 0.12, 0.25, 0.45, 0.7, 1)


def with_incorporation(calibration: Calibration, stages: Stages, given: Amounts, real: Column) -> Calibration:
    """The calibration with a prior for the incorporation, as a mixture of normals.

    It is learnt from the `real` ions that measure their incorporation well under the default prior.
    """
    purity, water = stages.settings.purity, checked_water(stages.settings.purity, calibration.o17)
    if not stages.settings.labelling.exchanging:  # a label made in one step has the purity as incorporation
        known = replace(calibration, prior=np.array([[water.o18], [0], [1]]), purity=water.o18)
        return known.marked_learnt("incorporation")
    free = stages.unmix_screened(given, Calibration(one_channel=calibration.one_channel, o17=calibration.o17))
    telling = free.interfered[:, [stages.sites.shift - 2, stages.sites.shift]]
    sharp = (free.incorporation_sd < _SHARP_SD) & (free.light_only < 0.05) & (telling.max(axis=1) < 0.3)
    values = np.sort(free.incorporation[real & sharp])
    if len(values) < priors.FEWEST_CLUSTERS or not stages.sites.exchanging:
        return replace(calibration, purity=purity or np.nan)
    parts = np.array([np.quantile(values, np.linspace(a, b, 20)) for a, b in pairwise(_PRIOR_EDGES)])
    # The components are widened until they overlap.
    sd = np.minimum(np.hypot(1.3 * parts.std(axis=1), priors.LEAST_PRIOR_SD + 0.1 / len(values)), 0.08)
    kept = priors.INCORPORATION_CLUSTERS / (len(values) + priors.INCORPORATION_CLUSTERS)
    kept += priors.DEFAULT_INCORPORATION_WEIGHT
    learnt = np.array([parts.mean(axis=1), sd, np.diff(_PRIOR_EDGES) * (1 - kept)])
    prior = np.hstack([learnt, DEFAULT_PRIOR * [[water.o18], [1], [kept]]])
    purity = purity or min(float(np.quantile(values, 0.95)), water.o18)
    return replace(calibration, prior=prior, purity=purity).marked_learnt("incorporation")


def with_termini(calibration: Calibration, stages: Stages, given: Amounts, real: Column) -> Calibration:
    """Learns the weights of the prior's components for each C-terminal residue, by expectation maximisation.

    Every labelled ion counts, since those that measure their incorporation well are mostly the fast ones.
    """
    fit, start = stages.unmix_screened(given, calibration), stages.prior(calibration).components.weight[0]
    labelled = real & (fit.light_only < 0.5)
    likelihood, terminus = fit.components[labelled] / np.maximum(start, 1e-300), given.terminus[labelled]

    def maximised(rows: Column, prior: Column) -> Column:
        weight = prior
        for _ in range(priors.EM_STEPS):
            chance = rows * weight
            counts = (chance / chance.sum(axis=1, keepdims=True)).sum(axis=0)
            weight = (counts + priors.TERMINUS_CLUSTERS * prior) / (len(rows) + priors.TERMINUS_CLUSTERS)
        return weight

    weights = np.tile(maximised(likelihood, start), (TERMINI, 1))
    for residue in np.unique(terminus[terminus > 0]):
        weights[residue] = maximised(likelihood[terminus == residue], weights[0])
    kept = priors.DEFAULT_INCORPORATION_WEIGHT
    return replace(calibration, terminus_weights=(1 - kept) * weights + kept * start)
