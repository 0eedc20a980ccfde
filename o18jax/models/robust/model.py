"""`robust` as a whole: calibrate on each run, and fit its clusters."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import in_order, site_groups
from o18jax.data.likelihood import Z95, RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, concatenate_tables
from o18jax.engine.batching import Arrays, Kernel, run_batched
from o18jax.engine.padding import Problems
from o18jax.executor import even_blocks, in_threads
from o18jax.models.batch import Fit
from o18jax.models.intervals import bounds, fraction_of
from o18jax.models.quality import KL_LIMIT, judge_fit
from o18jax.models.robust import chromatograms, priors
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.calibrate import calibrate
from o18jax.models.robust.chromatograms import Chromatograms
from o18jax.models.robust.lookalikes import lookalike_odds
from o18jax.models.robust.resampling import with_bootstrap_variances
from o18jax.models.robust.stages import Corrections, Stages

_BLOCK = 4096  # clusters whose heights are worked on at once
_OWN = ("interference",)
_ALL = Corrections()
# In results.h5, the chance that a peak is interfered with is `spoilt`, and the ratio variance `unsteadiness`.
_DETAILS = ("amount", "observed", "observed_neighbours", "variance", "spoilt", "unsteadiness", "uptake")


def calibrate_runs(
    clusters: Clusters,
    settings: FitSettings,
    known: Mapping[str, Calibration],
    corrections: Corrections = _ALL,
) -> dict[str, Calibration]:
    """Each run that is not `known` is calibrated on its ions with the commonest sites."""
    calibrations = {}
    for run, _, own in _runs(clusters):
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
    for run, rows, own in _runs(clusters):
        fit_block = partial(_fit_block, stages.prepared(own), stages, calibrations[run])
        parts.append(concatenate_tables(in_threads(fit_block, even_blocks(len(own), _BLOCK))))
        places.append(rows)
    columns = in_order(parts, places)
    details = {name: columns[name] for name in _DETAILS}
    return Fit(columns, sites, _OWN, details, likelihood=_likelihood(columns, settings), marginal=True)


def _runs(clusters: Clusters) -> Iterator[tuple[str, Column, Clusters]]:
    for run in dict.fromkeys(clusters["run"]) or [""]:
        rows = np.flatnonzero(clusters["run"] == run)
        yield run, rows, _part(clusters, rows)


def _part(clusters: Clusters, rows: Column) -> Clusters:
    return clusters if len(rows) == len(clusters) else clusters.take(rows)


def _fit_block(run: Clusters, stages: Stages, calibration: Calibration, block: slice) -> Table:
    clusters = run.take(block)
    known, settings = stages.known(clusters, calibration), stages.settings
    unused = tuple(name for name in chromatograms.KERNEL.row_outputs if name != "log_ratios")
    found = stages.chromatograms(clusters, calibration, without=unused)
    if settings.bootstrap:
        found = with_bootstrap_variances(found, clusters.spectra, settings)
    given = stages.with_uptake(stages.amounts(found, known, calibration), known, calibration)
    return _columns(given, found, clusters, stages, calibration) | {
        "spectra": found.spectra,
        "seen_peaks": (found.seen >= np.where(found.spectra > 3, 2, 1)[:, None]).sum(axis=1),
        "amount": found.amount,
        "observed": found.observed,
        "observed_neighbours": found.observed_neighbours,
        "variance": given.variance,
        "unsteadiness": given.ratio_variance,
        "uptake": given.uptake,
    }


def _columns(
    given: Amounts, traces: Chromatograms, clusters: Clusters, stages: Stages, calibration: Calibration
) -> Table:
    """Stage two, as the columns of a `Fit`."""
    found = stages.unmix(given, calibration)
    patterns = Problems({"amount": given.amount, "fitted": found.fitted})
    fit = run_batched(Kernel(_judge, cost=8), patterns, device=stages.settings.device)
    fit |= {"light": found.light, "heavy": found.heavy, "incorporation": found.incorporation}
    fit["fraction_sd"] = (found.fraction_high - found.fraction_low) / (2 * Z95)
    fit |= bounds(fraction_of(fit), found.fraction_low, found.fraction_high, fit["fraction_sd"])
    guessed, interference = clusters["sequence"] == "", found.interfered.sum(axis=1)
    no_heavy = (found.light_only > priors.EMPTY_CHANCE) | (fit["ratio_low"] <= 0)
    no_light = (found.heavy_only > priors.EMPTY_CHANCE) | (fit["ratio_high"] == np.inf)
    # Without a sequence, a misfit that no neighbour explains is more likely a wrong monoisotopic peak.
    unexplained = (fit["ln_kl"] >= KL_LIMIT) & (interference < 0.5) & guessed & ~no_heavy
    odds = lookalike_odds(
        found, traces.seen, ~guessed, stages.sites, calibration, stages.prior(calibration).water.o18
    )
    lookalike = (odds > priors.EMPTY_CHANCE) & ~no_heavy & (not stages.settings.labelling.oxidation)
    # Among taller neighbours, a channel that seems absent may have been given to one of them.
    own, others = (
        np.nansum(part[:, : stages.sites.shift + 3], axis=1) for part in (traces.amount, traces.neighbours)
    )
    unbounded = (others > priors.MOST_NEIGHBOURS_OF_BOUND * own) & (no_heavy | no_light | lookalike)
    return fit | {
        "ratio_low": np.where(no_heavy | lookalike | unbounded, 0.0, fit["ratio_low"]),
        "ratio_high": np.where(no_light | unbounded, np.inf, fit["ratio_high"]),
        "interference": interference,
        "spoilt": found.interfered,
        "poor_fit": (found.false_match > priors.FALSE_MATCH_CHANCE) | unexplained,
        "normals": found.likelihood,
        "flat": np.where(unexplained | lookalike, 1.0, found.false_match),
    }


def _likelihood(columns: Table, settings: FitSettings) -> RatioLikelihood:
    """The posterior is made under a uniform prior, so it is the likelihood too."""
    weight, mean, sd = columns["normals"].transpose(1, 0, 2)
    return RatioLikelihood(weight, mean, sd, columns["flat"] * settings.fitness_check)


def _judge(arrays: Arrays, *_: None) -> Arrays:
    return judge_fit(arrays["amount"][None], arrays["fitted"][None])
