"""Learns a run's calibration from a sample of its clusters, by alternating fit and update."""

from dataclasses import replace
from itertools import pairwise, product

import numpy as np

from o18jax.data.calibration import DEFAULT_PRIOR, KNOTS, Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.settings import checked_water
from o18jax.data.tables import Column, Table, concatenate_tables, take_rows
from o18jax.models.robust.response import improve_response
from o18jax.models.robust.stages import Stages
from o18jax.models.robust.unmix import PEAKS, causes

SAMPLE = 800
_ROUNDS = 4
_MAD = 1.4826
_FEWEST_HEIGHTS, _FEWEST_CLUSTERS = 40, 8
_FEWEST_FOR_O17, _MOST_O17 = 50, 0.02
_PRIOR_EDGES = (0, 0.05, 0.12, 0.25, 0.45, 0.7, 1)  # finer in the slow tail
_SURPRISE = 0.04  # the weight that the default prior keeps, however much is learnt
_TRACE_ERRORS = ((0.003, 0.007, 0.015, 0.035, 0.08), (0.01, 0.05, 0.13, 0.3), (0.002, 0.005, 0.012, 0.03))


def calibrate(clusters: Clusters, stages: Stages) -> Calibration:
    sample = _sample(clusters)
    remedies = stages.remedies
    learnt = Calibration(clusters=len(sample), o17=stages.settings.o17)
    if not remedies.noise:
        learnt = replace(learnt, noise=np.array([1.0, 0, 0]))
    if len(sample) == 0:
        return learnt
    learnt, pattern = _learn_mz_error(learnt, sample), sample.patterns(stages.settings.isotopes, PEAKS)
    for round_ in range(_ROUNDS):
        traces = stages.traces(sample, learnt)
        if round_ == _ROUNDS - 2 and len(sample) >= _FEWEST_CLUSTERS:
            learnt = _learn_trace_error(learnt, stages, sample, pattern, traces)
        evidence = stages.evidence(sample.ions, pattern, traces, learnt.trace_error)
        if round_ == _ROUNDS - 2 and len(sample) >= _FEWEST_FOR_O17 and not stages.settings.o17:
            learnt = _learn_o17(learnt, stages, evidence)
        fit = stages.unmix(evidence, learnt)
        learnt = _learn_noise(learnt, sample, traces, fit, remedies.noise)
        if remedies.interference:
            learnt = _learn_crowding(learnt, fit)
        if remedies.response and len(sample) >= _FEWEST_CLUSTERS:
            evidence["guessed"] = stages.guessed_pattern(sample.ions)
            response, curved = improve_response(learnt.response, sample.spectra, traces, evidence, fit)
            learnt = replace(learnt, response=response**curved if curved > 0.05 else np.ones(len(KNOTS)))
        if round_ >= _ROUNDS - 2:
            learnt = _learn_prior(learnt, stages, evidence, fit)
    return _mark_learnt(learnt, "response") if len(sample) >= _FEWEST_CLUSTERS else learnt


def _sample(clusters: Clusters) -> Clusters:
    """Evenly through the ranks of height, so that the order of the clusters does not matter."""
    seen, size = (
        clusters.spectra.reduce(np.add, np.einsum("rk->r", values, dtype=float))
        for values in (clusters.heights > 0, np.fmax(clusters.heights, 0))
    )
    ranked = np.flatnonzero(seen >= 3)[np.argsort(size[seen >= 3], kind="stable")]
    return clusters.take(
        ranked[np.linspace(0, len(ranked) - 1, min(len(ranked), SAMPLE)).round().astype(int)]
    )


def _mark_learnt(calibration: Calibration, name: str) -> Calibration:
    return replace(calibration, defaults=tuple(other for other in calibration.defaults if other != name))


def _binned_deviation(level: Column, error: Column) -> tuple[Column, Column]:
    """The median level and the robust deviation of errors, in bins of equal count."""
    order = np.argsort(level)
    edges = np.unique(
        np.r_[np.linspace(0, 1, 11), 0.96, 0.99]
        if len(order) > 5000
        else np.linspace(0, 1, min(len(order) // 20, 10) + 1)
    )
    bins = np.split(order, (edges[1:-1] * len(order)).astype(int))
    return np.array([np.median(level[b]) for b in bins]), np.array(
        [_MAD * np.median(np.abs(error[b])) for b in bins]
    )


def _learn_mz_error(calibration: Calibration, sample: Clusters) -> Calibration:
    rows = sample.spectra.rows
    if "mz_error" not in rows:
        return calibration
    known = np.isfinite(rows["mz_error"]) & (rows["height"] > 0) & np.isin(np.arange(PEAKS), (0, 1, 4))
    if known.sum() < _FEWEST_HEIGHTS:
        return calibration
    level, sd = _binned_deviation((rows["height"] / rows["limit"][:, None])[known], rows["mz_error"][known])
    return replace(calibration, mz_error=np.maximum(np.interp(np.log(KNOTS), np.log(level), sd), 0.3))


def _learn_noise(
    calibration: Calibration, sample: Clusters, traces: Table, fit: Table, varies: bool
) -> Calibration:
    spectra, fitted, limit = sample.spectra, traces["fitted"], sample.spectra.rows["limit"][:, None]
    share = traces["weight"] * fitted**2 + 1e-300
    kept = (1 - share / share.sum(axis=1)[:, None]) * (
        1 - share / spectra.reduce(np.add, share)[spectra.owners]
    )
    # Near the limit only the errors upwards are seen.
    clear = fitted * calibration.gain(fitted / limit) > 2 * limit
    usable = (
        (sample.heights > 0)
        & clear
        & (kept > 0.25)
        & (fit["spoilt"] + fit["junk"][:, None] < 0.3)[spectra.owners]
    )
    if usable.sum() < _FEWEST_HEIGHTS:
        return calibration
    level, sd = _binned_deviation(
        (fitted / limit)[usable], (traces["residual"] / limit)[usable] / np.sqrt(kept[usable])
    )
    if not varies:
        return replace(calibration, noise=np.array([np.sqrt(np.mean(sd**2)) + 1e-3, 0, 0]))
    terms = level[:, None] ** np.arange(3) / np.maximum(sd[:, None], 1e-4 * level[:, None]) ** 2
    noise = np.sqrt(_positive_fit(terms / terms.max(axis=0)) / terms.max(axis=0))
    return _mark_learnt(replace(calibration, noise=np.maximum(noise, [0.05, 0, 0.001])), "noise")


def _positive_fit(terms: Column) -> Column:
    """Non-negative least squares against ones, by trying every support: quicker than importing SciPy's."""
    ones = np.ones(len(terms))
    fits = [np.linalg.lstsq(terms * kept, ones)[0] * kept for kept in product((0, 1), repeat=terms.shape[1])]
    best: Column = min((x for x in fits if x.min() >= 0), key=lambda x: np.linalg.norm(terms @ x - ones))
    return best


def _learn_o17(calibration: Calibration, stages: Stages, evidence: Table) -> Calibration:
    """Enriched water holds 17O too, which shows at peak 3. The evidence is nearly a parabola in its share."""
    shares = np.linspace(0, min(_MOST_O17, 1 - (stages.settings.purity or 0)), 3)
    if shares[-1] < 1e-3:
        return calibration
    some = take_rows(evidence, slice(None, None, 2))
    merit = [np.nansum(stages.unmix(some, replace(calibration, o17=o17))["log_evidence"]) for o17 in shares]
    grid = np.linspace(0, shares[-1], 41)
    curve = np.polynomial.Polynomial.fit(shares, merit, 2)(grid) - (grid / _MOST_O17) ** 2
    return replace(calibration, o17=float(grid[curve.argmax()]))


def _learn_crowding(calibration: Calibration, fit: Table) -> Calibration:
    """The crowding at which the prior expects as many neighbours as the clusters show."""
    grid, (_, odds, neighbours) = np.geomspace(0.3, 30, 50), causes()
    weight = odds * grid[:, None] ** neighbours
    expected = weight @ neighbours / weight.sum(axis=1)
    shown = (1 - fit["junk"]) * fit["neighbours"] + 2 * fit["junk"]
    mean = (np.nansum(shown) + 20 * np.interp(1, grid, expected)) / (len(shown) + 20)
    return replace(calibration, crowding=float(np.interp(mean, expected, grid)))


def _learn_trace_error(
    calibration: Calibration, stages: Stages, sample: Clusters, pattern: Column, traces: Table
) -> Calibration:
    """Each of its terms in turn, by the evidence of the sample, with a pull towards the default."""
    error, default = calibration.trace_error, Calibration().trace_error
    some = np.arange(0, len(sample), -(-len(sample) // 250))
    for term, values in enumerate(_TRACE_ERRORS):
        trials = [np.where(np.arange(3) == term, value, error) for value in values]
        tables = [stages.evidence(sample.ions, pattern, traces, trial) for trial in trials]
        fit = stages.unmix(
            concatenate_tables([{k: v[some] for k, v in t.items()} for t in tables]), calibration
        )
        merit = (
            np.nansum(fit["log_evidence"].reshape(len(values), -1), axis=1)
            - np.log(values / default[term]) ** 2 / 2
        )
        weight = np.exp(
            (merit - merit.max()) / 3
        )  # tempered, so that the result moves smoothly with the data
        error = np.where(np.arange(3) == term, np.exp(weight @ np.log(values) / weight.sum()), error)
    return replace(calibration, trace_error=error)


def _learn_prior(calibration: Calibration, stages: Stages, evidence: Table, fit: Table) -> Calibration:
    """The incorporation of the ions that measure it well, as a mixture of normals."""
    real = fit["junk"] < 0.5
    default = Calibration()
    counts = np.array([fit[name][real].sum() for name in ("light_only", "heavy_only")])
    calibration = replace(
        calibration, one_channel=np.clip((counts + 10 * default.one_channel) / (real.sum() + 10), 0.005, 0.9)
    )
    calibration = replace(
        calibration, one_channel=calibration.one_channel / max(calibration.one_channel.sum() / 0.95, 1)
    )
    free = stages.unmix(evidence, replace(default, one_channel=calibration.one_channel, o17=calibration.o17))
    sharp = (
        real
        & (free["incorporation_sd"] < 0.035)
        & (free["light_only"] < 0.05)
        & (free["spoilt"][:, [2, 4]].max(axis=1) < 0.3)
    )
    values = np.sort(free["incorporation"][sharp])
    water = checked_water(stages.settings.purity, calibration.o17)
    if len(values) < _FEWEST_CLUSTERS:
        return replace(calibration, purity=stages.settings.purity or np.nan)
    parts = [np.quantile(values, np.linspace(a, b, 20)) for a, b in pairwise(_PRIOR_EDGES)]
    least = 0.006 + 0.1 / len(values)
    learnt = np.array(
        [
            [p.mean() for p in parts],
            [min(np.hypot(1.3 * p.std(), least), 0.08) for p in parts],
            np.diff(_PRIOR_EDGES),
        ]
    )
    surprise = _SURPRISE + 3 / (len(values) + 3)
    purity = stages.settings.purity or min(float(np.quantile(values, 0.95)), water.o18)
    prior = np.hstack([learnt * [[1], [1], [1 - surprise]], DEFAULT_PRIOR * [[water.o18], [1], [surprise]]])
    return _mark_learnt(replace(calibration, prior=prior, purity=purity), "incorporation")
