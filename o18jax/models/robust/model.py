"""`robust` as a whole: calibrate on each run, fit its clusters, and pool the ions of a peptide."""

from collections.abc import Mapping
from functools import partial

import jax.numpy as jnp
import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.estimates import Estimates
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Ragged, Table, concatenate_tables, offsets_from, take_rows
from o18jax.engine.batching import Arrays, Kernel, run_batched
from o18jax.engine.threads import in_threads
from o18jax.models.batch import Fit
from o18jax.models.intervals import Z95, Refit, bootstrap_interval, bounds, fraction_of
from o18jax.models.quality import KL_LIMIT, judge_fit
from o18jax.models.robust import traces, unmix
from o18jax.models.robust.calibrate import calibrate
from o18jax.models.robust.stages import Remedies, Stages, with_limits
from o18jax.models.robust.unmix import PEAKS

_DOUBT = 0.05  # a channel that is this likely to be empty has no bound away from zero
_MOST_JUNK = 0.3
_BLOCK = 4096  # clusters whose heights are worked on at once
_OWN = ("interference",)


def fit(
    clusters: Clusters,
    settings: FitSettings,
    known: Mapping[str, Calibration] | None = None,
    remedies: Remedies = Remedies(),  # noqa: B008
) -> Fit:
    """Runs that are `known` are not calibrated again."""
    stages, parts, places, calibrations = Stages(settings, remedies), [], [], {}
    for run in dict.fromkeys(clusters["run"]) or [""]:
        members = np.flatnonzero(clusters["run"] == run)
        own = with_limits(clusters if len(members) == len(clusters) else clusters.take(members))
        calibration = calibrations[run] = (known or {}).get(run) or calibrate(own, stages)
        blocks = np.split(np.arange(len(own)), np.arange(_BLOCK, len(own), _BLOCK))
        parts += in_threads(partial(_fit_block, own, stages, calibration), blocks)
        places.append(members)
    columns = take_rows(concatenate_tables(parts), np.argsort(np.concatenate(places)))
    details = {name: columns[name] for name in ("amount", "observed", "variance", "spoilt", "unsteadiness")}
    return Fit(columns, _OWN, details, calibration=calibrations, marginal=True)


def pool(estimates: Estimates, members: Column, group: Column, merged: Clusters) -> Fit:
    """The ions' traces, each ion scaled to the whole, are averaged by their precision and unmixed again.

    A trace that is probably spoilt in one ion leaves the say to the same trace in the others.
    """
    order = np.argsort(group, kind="stable")
    rows, groups = members[order], Ragged(offsets_from(np.bincount(group)), {})
    amount, variance, spoilt = (estimates.details[name][rows] for name in ("amount", "variance", "spoilt"))
    size = (estimates["light"] + estimates["heavy"])[rows, None]
    clean = size**2 / np.where(np.isfinite(amount) & (variance > 0), variance, np.inf)
    unsteadiness = estimates.details["unsteadiness"][rows]
    weight = clean * np.maximum(1 - spoilt, 1e-6) ** 2
    say = weight.sum(axis=1) + 1e-30
    whole, summed = groups.reduce(np.add, size), groups.reduce(np.add, weight)
    summed[summed == 0] = np.nan
    evidence = {
        "height": whole * groups.reduce(np.add, np.nan_to_num(weight * amount / size)) / summed,
        "variance": whole**2 * groups.reduce(np.add, weight * np.maximum(1 - spoilt, 1e-6) ** 2) / summed**2,
        "distortion": np.zeros((len(whole), PEAKS)),
        "unsteadiness": groups.reduce(np.add, say**2 * unsteadiness) / groups.reduce(np.add, say) ** 2,
        "suspicion": 0.5 * 100 ** groups.reduce(np.minimum, spoilt),
        "pattern": merged.patterns(estimates.settings.isotopes, PEAKS),
    }
    stages, parts, places = Stages(estimates.settings), [], []
    for run in dict.fromkeys(merged["run"]):
        places.append(np.flatnonzero(merged["run"] == run))
        parts.append(_unmix(take_rows(evidence, places[-1]), stages, estimates.calibration[run]))
    columns = take_rows(concatenate_tables(parts), np.argsort(np.concatenate(places)))
    columns["spectra"] = groups.reduce(np.add, estimates["spectra"][rows]).astype(int)
    return Fit(columns, _OWN, marginal=True)


def _fit_block(run: Clusters, stages: Stages, calibration: Calibration, block: Column) -> Table:
    clusters = run.take(block)
    found = stages.traces(clusters, calibration, without=traces.KERNEL.row_outputs)
    pattern = clusters.patterns(stages.settings.isotopes, PEAKS)
    evidence = stages.evidence(clusters.ions, pattern, found, calibration.trace_error)
    seen_peaks = (found["seen"] >= np.where(found["spectra"] > 3, 2, 1)[:, None]).sum(axis=1)
    own = {name: found[name] for name in ("spectra", "amount", "observed")} | {"seen_peaks": seen_peaks}
    own |= {name: evidence[name] for name in ("variance", "unsteadiness")}
    return _unmix(evidence, stages, calibration) | own


def _unmix(evidence: Table, stages: Stages, calibration: Calibration) -> Table:
    fit, device = stages.unmix(evidence, calibration), stages.settings.device
    problems, fraction = stages.problems(evidence), fraction_of(fit)
    fit |= run_batched(Kernel(_judge, cost=8), problems.with_columns(fitted=fit["fitted"]), device=device)
    fit["fraction_sd"] = (fit["fraction_high"] - fit["fraction_low"]) / (2 * Z95)
    fit |= bounds(fraction, fit["fraction_low"], fit["fraction_high"], fit["fraction_sd"])
    if stages.settings.bootstrap:
        # Resampled spectra would all share each trace's error, so the traces are drawn from their noise.
        noise_law = Kernel(_noise_law, row_outputs=("fitted", "noise"))
        refit = Refit(unmix.KERNEL, noise_law, stages.shared(calibration), enough_spectra=2)
        fit |= bootstrap_interval(
            fit | {"dof": np.full(len(fraction), 1e6)}, refit, problems, stages.settings
        )
    fit["ratio_low"][fit["light_only"] > _DOUBT] = 0.0
    fit["ratio_high"][fit["heavy_only"] > _DOUBT] = np.inf
    fit["interference"] = fit["spoilt"].sum(axis=1)
    fit["unexplained"] = (fit["ln_kl"] >= KL_LIMIT) & (fit["interference"] < 0.5)
    return fit | {"poor_fit": fit["junk"] > _MOST_JUNK}


def _judge(arrays: Arrays, *_: None) -> Arrays:
    return judge_fit(arrays["height"], arrays["fitted"][None])


def _noise_law(arrays: Arrays, *_: object) -> Arrays:
    return {"fitted": arrays["height"], "noise": jnp.sqrt(arrays["variance"])[None]}
