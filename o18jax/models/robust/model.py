"""`robust` as a whole: calibrate on each run, and fit its clusters."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import site_groups
from o18jax.data.likelihood import Z95, RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column
from o18jax.engine.devices import block_size
from o18jax.engine.kernel import AnyArray, Kernel, concatenate_each, take_each
from o18jax.executor import even_blocks, in_threads
from o18jax.models.batch import Fit, Interval
from o18jax.models.intervals import KEPT_REPLICATES, fraction_of, ratio_interval, ratio_of
from o18jax.models.quality import KL_LIMIT, Quality, judge_fit
from o18jax.models.robust import priors
from o18jax.models.robust.calibrate import calibrate
from o18jax.models.robust.lookalikes import lookalike_odds
from o18jax.models.robust.resampling import with_bootstrap_variances
from o18jax.models.robust.stages import Corrections, Stages
from o18jax.models.states import Abundances

_BLOCK = 4096  # clusters whose heights are worked on at once
_ALL = Corrections()


class _Details(NamedTuple):
    """The arrays of each cluster that go into results.h5, under these names."""

    amount: Column
    observed: Column
    observed_neighbours: Column
    variance: Column
    spoilt: Column  # the chance that each peak is interfered with
    unsteadiness: Column  # the variance of the log ratio that leaves no misfit
    uptake: Column
    nuisance: Column | None  # see `Envelope.nuisance`


class _BlockFit(NamedTuple):
    abundances: Abundances
    interval: Interval
    quality: Quality
    poor_fit: Column
    likelihood: RatioLikelihood
    details: _Details
    replicates: Column  # the bootstrap's ratios [ion, replicate], if they are kept


class _Patterns(NamedTuple):
    amount: Float[AnyArray, "peak batch"]
    fitted: Float[AnyArray, "peak batch"]


def calibrate_runs(
    clusters: Clusters,
    settings: FitSettings,
    known: Mapping[str, Calibration],
    corrections: Corrections = _ALL,
) -> dict[str, Calibration]:
    """The calibration of each run: the `known` one, or one learnt from its ions with the commonest sites."""
    calibrations = {}
    for run, _, own in clusters.by_run():
        if run in known:
            calibrations[run] = known[run]
        else:
            sites, rows = site_groups(own.ions, settings.labelling, settings.enzyme)[0]
            stages = Stages(settings, sites, corrections)
            calibrations[run] = calibrate(stages.prepared(_part(own, rows)), stages)
    return calibrations


def fit(
    clusters: Clusters,
    sites: Sites,
    settings: FitSettings,
    calibrations: Mapping[str, Calibration],
    corrections: Corrections = _ALL,
) -> Fit:
    stages, parts, places = Stages(settings, sites, corrections), [], []
    for run, rows, own in clusters.by_run():
        fit_block = partial(_fit_block, stages.prepared(own), stages, calibrations[run])
        parts += in_threads(fit_block, even_blocks(len(own), block_size(_BLOCK, settings.device)))
        places.append(rows)
    found = concatenate_each(parts)
    if len(places) > 1:
        found = take_each(found, np.argsort(np.concatenate(places)))
    return Fit(
        sites,
        found.abundances,
        found.interval,
        found.quality,
        poor_fit=found.poor_fit,
        likelihood=found.likelihood,
        marginal=True,
        own_columns={"interference": found.details.spoilt.sum(axis=1)},
        details={name: values for name, values in found.details._asdict().items() if values is not None}
        | ({KEPT_REPLICATES: found.replicates} if settings.keep_draws else {}),
    )


def _part(clusters: Clusters, rows: Column) -> Clusters:
    return clusters if len(rows) == len(clusters) else clusters.take(rows)


def _fit_block(run: Clusters, stages: Stages, calibration: Calibration, block: slice) -> _BlockFit:
    """Runs both stages on a block of a run's clusters, and decides which ends of each interval are open."""
    clusters, settings, sites = run.take(block), stages.settings, stages.sites
    traces = stages.chromatograms(clusters, calibration, without=("fitted", "residual", "weight"))
    known, changes = stages.settled(clusters, traces, calibration), np.zeros((len(clusters), 0))
    if settings.bootstrap:
        traces, changes = with_bootstrap_variances(traces, clusters.spectra, settings)
    given = stages.with_uptake(stages.amounts(traces, known, calibration), known, calibration)
    found = stages.unmix(given, calibration)

    abundances = Abundances(found.light, found.heavy, found.incorporation)
    fraction_sd = (found.fraction_high - found.fraction_low) / (2 * Z95)
    low, high, se = ratio_interval(
        fraction_of(abundances), found.fraction_low, found.fraction_high, fraction_sd
    )
    quality = Kernel(_judge, cost=8).run(_Patterns(given.amount, found.fitted), device=settings.device)
    seen_peaks = (traces.seen >= np.where(traces.spectra > 3, 2, 1)[:, None]).sum(axis=1)

    identified = clusters["sequence"] != ""
    no_heavy = (found.light_only > priors.EMPTY_CHANCE) | (low <= 0)
    no_light = (found.heavy_only > priors.EMPTY_CHANCE) | (high == np.inf)
    # Without a sequence, a misfit that no neighbour explains is more likely a wrong monoisotopic peak.
    unexplained = (quality.ln_kl >= KL_LIMIT) & (found.interfered.sum(axis=1) < 0.5) & ~identified & ~no_heavy
    odds = lookalike_odds(
        found, traces.seen, identified, sites, calibration, stages.prior(calibration).water.o18
    )
    lookalike = (odds > priors.EMPTY_CHANCE) & ~no_heavy & (not settings.labelling.readout.is_share)
    # Among taller neighbours, a channel that seems absent may have been given to one of them.
    own = np.nansum(traces.amount[:, : sites.shift + 3], axis=1)
    others = np.nansum(traces.neighbours[:, : sites.shift + 3], axis=1)
    unbounded = (others > priors.MOST_NEIGHBOURS_OF_BOUND * own) & (no_heavy | no_light | lookalike)
    low = np.where(no_heavy | lookalike | unbounded, 0.0, low)
    high = np.where(no_light | unbounded, np.inf, high)

    # The posterior is made under a uniform prior, so it is the ratio likelihood too.
    weight, mean, sd = found.likelihood.transpose(1, 0, 2)
    flat = np.where(unexplained | lookalike, 1.0, found.false_match) * settings.fitness_check
    return _BlockFit(
        abundances,
        Interval(low, high, se),
        quality._replace(spectra=traces.spectra, seen_peaks=seen_peaks),
        poor_fit=(found.false_match > priors.FALSE_MATCH_CHANCE) | unexplained,
        likelihood=RatioLikelihood(weight, mean, sd, flat),
        details=_Details(
            traces.amount,
            traces.observed,
            traces.observed_neighbours,
            given.variance,
            found.interfered,
            given.ratio_variance,
            given.uptake,
            known.envelope.nuisance,
        ),
        replicates=ratio_of(fraction_of(abundances))[:, None] * np.exp(changes),
    )


def _judge(patterns: _Patterns, *_: None) -> Quality:
    return judge_fit(patterns.amount[None], patterns.fitted[None])
