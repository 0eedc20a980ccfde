"""`robust` as a whole: calibrate on each run, and fit its clusters."""

from collections.abc import Iterator, Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.labelling import in_order, site_groups
from o18jax.data.likelihood import NORMAL_DOF, Z95, RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, concatenate_tables
from o18jax.engine.batching import Arrays, Kernel, Problems, run_batched
from o18jax.engine.threads import in_threads
from o18jax.models.batch import Fit
from o18jax.models.intervals import Refit, bootstrap_interval, bounds, fraction_of
from o18jax.models.quality import KL_LIMIT, judge_fit
from o18jax.models.robust import chromatograms, priors, unmix
from o18jax.models.robust.amounts import Amounts
from o18jax.models.robust.calibrate import calibrate
from o18jax.models.robust.stages import Corrections, Stages
from o18jax.models.robust.unmix import RunPrior

_BLOCK = 4096  # clusters whose heights are worked on at once
_OWN = ("interference",)
_ALL = Corrections()
# In results.h5, the chance that a peak is interfered with is `spoilt`, and the ratio drift `unsteadiness`.
_DETAILS = ("amount", "observed", "variance", "spoilt", "unsteadiness")


def calibrate_runs(
    clusters: Clusters,
    settings: FitSettings,
    known: Mapping[str, Calibration],
    corrections: Corrections = _ALL,
) -> dict[str, Calibration]:
    """Each run that is not `known` is calibrated on its ions with the commonest sites."""
    calibrations = {}
    for run, _, own in _runs(clusters):
        sites, rows = site_groups(own.ions, settings.labelling, settings.enzyme)[0]
        stages = Stages(settings, sites, corrections)
        calibrations[run] = known.get(run) or calibrate(stages.prepared(_part(own, rows)), stages)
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
        blocks = np.split(np.arange(len(own)), np.arange(_BLOCK, len(own), _BLOCK))
        fit_block = partial(_fit_block, stages.prepared(own), stages, calibrations[run])
        parts.append(concatenate_tables(in_threads(fit_block, blocks)))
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


def _fit_block(run: Clusters, stages: Stages, calibration: Calibration, block: Column) -> Table:
    clusters = run.take(block)
    found = stages.chromatograms(clusters, calibration, without=chromatograms.KERNEL.row_outputs)
    guessed = stages.guessed_pattern(clusters)
    given = stages.amounts(found, stages.envelope(clusters), guessed, calibration.trace_error)
    return _columns(given, clusters, stages, calibration) | {
        "spectra": found.spectra,
        "seen_peaks": (found.seen >= np.where(found.spectra > 3, 2, 1)[:, None]).sum(axis=1),
        "amount": found.amount,
        "observed": found.observed,
        "variance": given.variance,
        "unsteadiness": given.ratio_drift,
    }


def _columns(given: Amounts, clusters: Clusters, stages: Stages, calibration: Calibration) -> Table:
    """Stage two, as the columns of a `Fit`."""
    found = stages.unmix(given, calibration)
    patterns = Problems({"amount": given.amount, "fitted": found.fitted})
    fit = run_batched(Kernel(_judge, cost=8), patterns, device=stages.settings.device)
    fit |= {"light": found.light, "heavy": found.heavy, "incorporation": found.incorporation}
    fit["fraction_sd"] = (found.fraction_high - found.fraction_low) / (2 * Z95)
    fit |= bounds(fraction_of(fit), found.fraction_low, found.fraction_high, fit["fraction_sd"])
    if stages.settings.bootstrap:
        fit |= _bootstrap_interval(fit, given, stages, calibration)
    fit["ratio_low"][found.light_only > priors.EMPTY_CHANCE] = 0.0
    fit["ratio_high"][found.heavy_only > priors.EMPTY_CHANCE] = np.inf
    interference = found.interfered.sum(axis=1)
    # Without a sequence, a misfit that no neighbour explains is more likely a wrong monoisotopic peak.
    unexplained = (fit["ln_kl"] >= KL_LIMIT) & (interference < 0.5) & (clusters["sequence"] == "")
    unexplained &= fit["ratio_low"] > 0
    return fit | {
        "interference": interference,
        "spoilt": found.interfered,
        "poor_fit": (found.false_match > priors.FALSE_MATCH_CHANCE) | unexplained,
        "normals": found.likelihood,
        "flat": np.where(unexplained, 1.0, found.false_match),
    }


def _likelihood(columns: Table, settings: FitSettings) -> RatioLikelihood:
    """The posterior is made under a uniform prior, so it is the likelihood too."""
    weight, mean, sd = columns["normals"].transpose(1, 0, 2)
    return RatioLikelihood(weight, mean, sd, columns["flat"] * settings.fitness_check)


def _bootstrap_interval(fit: Table, given: Amounts, stages: Stages, calibration: Calibration) -> Table:
    """Resampled spectra would all share each chromatogram's error, so the amounts are drawn from their noise.
    The bootstrap sees them as the `height` of one spectrum."""
    columns = given._asdict()
    problems = Problems(columns, {"height": columns.pop("amount")}, np.arange(len(given.amount) + 1))
    kernel = Kernel(_unmix_drawn, stages.sites, cost=unmix.KERNEL.cost)
    noise_law = Kernel(_noise_law, row_outputs=("fitted", "noise"))
    refit = Refit(kernel, noise_law, stages.prior(calibration), enough_spectra=2)
    known_noise = {"dof": np.full(len(given.amount), NORMAL_DOF)}
    return bootstrap_interval(fit | known_noise, refit, problems, stages.settings)


def _unmix_drawn(arrays: Arrays, prior: RunPrior, sites: Sites) -> Arrays:
    given = Amounts(arrays["height"][0], *(arrays[name] for name in Amounts._fields[1:]))
    return unmix.unmix(given, prior, sites)._asdict()


def _noise_law(arrays: Arrays, *_: object) -> Arrays:
    return {"fitted": arrays["height"], "noise": jnp.sqrt(arrays["variance"])[None]}


def _judge(arrays: Arrays, *_: None) -> Arrays:
    return judge_fit(arrays["amount"][None], arrays["fitted"][None])
