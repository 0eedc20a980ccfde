"""Runs the two stages on clusters under a given calibration."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.label import form_patterns
from o18jax.data.calibration import DEFAULT_PRIOR, KNOTS, Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, widen
from o18jax.engine.batching import Problems, run_batched
from o18jax.models.robust import traces, unmix
from o18jax.models.robust.unmix import PEAKS

COMPONENTS = 11  # of the prior; always as many, so that one compilation serves
_HALF_WEAK = 20.0  # in limits: the apex height at which half of the weak traces' error remains
_BLEND_DOUBT = np.array([0, 0.5, 2, 2, 2, 2, 2, 2, 2, 2]) * 1e-3  # Da: which isotopes make up each peak
_SULPHUR_DOUBT = 0.03  # of the peak 2 Da lower, where the count of sulphur atoms is unknown
_PATTERN_DOUBT = {True: 0.012, False: 0.06}  # per neutron, by whether the formula is known


class Remedies(NamedTuple):
    """Each can be left out, to measure what it buys."""

    response: bool = True
    censoring: bool = True
    noise: bool = True
    interference: bool = True
    prior: bool = True


class Stages(NamedTuple):
    settings: FitSettings
    remedies: Remedies = Remedies()

    def traces(self, clusters: Clusters, calibration: Calibration) -> Table:
        """The clusters need the limits that `with_limits` gives."""
        rows, limit = clusters.spectra.rows, clusters.spectra.rows["limit"]
        height = calibration.true_height(rows["height"], limit[:, None])
        inputs = {"height": height, "limit": limit, "threshold": calibration.true_height(limit, limit)}
        inputs["mz_score"] = np.broadcast_to(np.nan, height.shape)
        if "mz_error" in rows and np.isfinite(calibration.mz_error).all():
            sd = np.interp(np.log(np.fmax(height / limit[:, None], 1)), np.log(KNOTS), calibration.mz_error)
            blend = _BLEND_DOUBT * 1e6 / clusters["mass"][clusters.spectra.owners, None]
            inputs["mz_score"] = rows["mz_error"] / np.sqrt(sd**2 + blend**2)
        problems = Problems({"mass": clusters["mass"]}, inputs, clusters.spectra.offsets)
        shared = traces.Shared(calibration.noise, self.remedies.censoring, self.remedies.interference)
        return run_batched(traces.KERNEL, problems, shared, device=self.settings.device)

    def evidence(self, ions: Table, pattern: Column, found: Table, trace_error: Column) -> Table:
        """Stage two's input: each amount's whole variance, and how much its trace looks spoilt."""
        amount, (common, weak) = found["amount"], trace_error
        relative = common**2 + (weak / (1 + found["strength"] / _HALF_WEAK)) ** 2
        exact = (ions["sequence"] != "") & (self.settings.isotopes == "sequence")
        per_neutron = np.where(exact, _PATTERN_DOUBT[True], _PATTERN_DOUBT[False])[:, None]
        doubt = np.hypot(
            per_neutron * np.arange(PEAKS) * pattern,
            ~exact[:, None] * _SULPHUR_DOUBT * form_patterns(pattern)[:, 1],
        )
        forms = np.nan_to_num(amount[:, 0:5:2]) / pattern[:, :1]
        forms[:, 1] = np.maximum(forms[:, 1] - forms[:, 0] * pattern[:, 2] / pattern[:, 0], 0)
        forms[:, 2] = np.maximum(forms[:, 2] - (forms[:, :2] * pattern[:, [4, 2]]).sum(1) / pattern[:, 0], 0)
        from_pattern = np.einsum("nf,nfk->nk", forms**2, form_patterns(doubt**2))
        return {
            "height": amount,
            "pattern": pattern,
            "variance": found["variance"] + relative * amount**2 + from_pattern,
            "suspicion": 0.5 * 100 ** found["dirty"] * self.remedies.interference,
        }

    def problems(self, evidence: Table) -> Problems:
        columns = {name: evidence[name] for name in ("pattern", "variance", "suspicion")}
        return Problems(columns, {"height": evidence["height"]}, np.arange(len(evidence["height"]) + 1))

    def shared(self, calibration: Calibration) -> unmix.Shared:
        water, prior = self.settings.water, calibration.prior.copy()
        if not self.remedies.prior:
            prior = np.array([np.linspace(0.05, 0.98, COMPONENTS), *np.full((2, COMPONENTS), 1 / COMPONENTS)])
            prior[1] /= 2
        elif "incorporation" not in calibration.defaults:  # a learnt prior is in incorporation
            prior[:2] /= water.o18
            prior[0] = np.minimum(prior[0], 1)
        spare = np.tile(DEFAULT_PRIOR[:, :1] * [[1], [1], [0]], COMPONENTS - prior.shape[1])
        return unmix.Shared(water, np.hstack([prior, spare]), calibration.one_channel)

    def unmix(self, evidence: Table, calibration: Calibration) -> Table:
        return run_batched(
            unmix.KERNEL, self.problems(evidence), self.shared(calibration), device=self.settings.device
        )


def with_limits(clusters: Clusters) -> Clusters:
    """The first peaks of each cluster, and a limit for every spectrum.

    A bare table has none. The weakest height of a cluster that has missing peaks is close to it; the other
    clusters borrow theirs. Where nothing is missing, the limit is taken to lie far below.
    """
    spectra = clusters.spectra
    rows = {name: widen(a[:, :PEAKS], PEAKS) if a.ndim == 2 else a for name, a in spectra.rows.items()}
    limit = rows.get("limit", np.full(len(rows["height"]), np.nan))
    if not (limit > 0).all():
        height = rows["height"]
        weakest = spectra.reduce(np.minimum, np.where(height > 0, height, np.inf).min(axis=1), np.inf)
        weakest[weakest == np.inf] = np.nan
        censored = (spectra.reduce(np.add, (height == 0).sum(axis=1)) > 0) & np.isfinite(weakest)
        if censored.any():
            usual = np.median(weakest[censored])
        else:
            usual = np.nanquantile(weakest, 0.05) / 30 if np.isfinite(weakest).any() else 1.0
        guess = np.where(censored & (spectra.counts > 3), weakest, np.fmin(weakest, usual))
        limit = np.where(limit > 0, limit, guess[spectra.owners])
    return Clusters(clusters.ions, type(spectra)(spectra.offsets, rows | {"limit": limit}), clusters.elution)
