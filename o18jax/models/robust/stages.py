"""Runs the two stages on clusters under a given calibration."""

from typing import NamedTuple

import numpy as np

from o18jax.chemistry.label import form_patterns
from o18jax.data.calibration import DEFAULT_PRIOR, KNOTS, Calibration, interpolate
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings, checked_water
from o18jax.data.tables import Column, Table, widen
from o18jax.engine.batching import Problems, run_batched
from o18jax.models.robust import traces, unmix
from o18jax.models.robust.unmix import PEAKS

COMPONENTS = 11  # of the prior; always as many, so that one compilation serves
_HALF_WEAK = 20.0  # in limits: the apex height at which half of the weak traces' error remains
_BLEND_DOUBT = np.array([0, 0.5, 2, 2, 2, 2, 2, 2, 2, 2]) * 1e-3  # Da: which isotopes make up each peak
_SULPHUR_DOUBT = 0.03  # of the peak 2 Da lower, where the count of sulphur atoms is unknown
_AVERAGINE_DOUBT = 0.06  # per neutron
_DISTORTION = 0.25  # relative, for each e-fold by which a peak lies below the cluster's tallest
_PEAKS_TO_CHECK = 4  # the model fits any three exactly, so nothing could speak against one of them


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

    def traces(self, clusters: Clusters, calibration: Calibration, without: tuple[str, ...] = ()) -> Table:
        """The clusters need the limits that `with_limits` gives."""
        rows, limit = clusters.spectra.rows, clusters.spectra.rows["limit"]
        height = calibration.true_height(rows["height"], limit[:, None])
        inputs = {"height": height, "limit": limit, "threshold": calibration.true_height(limit, limit)}
        inputs["mz_score"] = np.broadcast_to(np.nan, height.shape)
        if "mz_error" in rows and np.isfinite(calibration.mz_error).all():
            sd = interpolate(height / limit[:, None], KNOTS, calibration.mz_error)
            blend = (_BLEND_DOUBT * 1e6 / clusters["mass"][:, None]) ** 2
            inputs["mz_score"] = rows["mz_error"] / np.sqrt(sd**2 + blend.repeat(clusters.spectra.counts, 0))
        problems = Problems({"mass": clusters["mass"]}, inputs, clusters.spectra.offsets)
        shared = traces.Shared(calibration.noise, self.remedies.censoring, self.remedies.interference)
        return run_batched(traces.KERNEL, problems, shared, device=self.settings.device, without=without)

    def evidence(self, ions: Table, pattern: Column, found: Table, trace_error: Column) -> Table:
        """Stage two's input: each amount's whole variance, and how much its trace looks spoilt."""
        amount, (common, weak, per_neutron) = found["amount"], trace_error
        shapes = form_patterns(pattern)
        forms = _rough_forms(np.nan_to_num(amount), shapes)
        # An error scales with what a trace should be, so one that reads low must not seem the surer for it.
        expected = np.fmax(amount, np.einsum("nf,nfk->nk", forms, shapes))
        relative = common**2 + (weak / (1 + found["strength"] / _HALF_WEAK)) ** 2
        guessed = self.guessed_pattern(ions)[:, None]
        doubt = (per_neutron**2 + guessed * _AVERAGINE_DOUBT**2) * (np.arange(PEAKS) * pattern) ** 2
        doubt += guessed * (_SULPHUR_DOUBT * shapes[:, 1]) ** 2
        from_pattern = np.einsum("nf,nfk->nk", forms**2, form_patterns(doubt))
        level = np.log(expected + 1e-100)
        depth = level.max(axis=1, keepdims=True) - level
        checkable = np.isfinite(amount).sum(axis=1, keepdims=True) >= _PEAKS_TO_CHECK
        return {
            "height": amount,
            "pattern": pattern,
            "variance": found["variance"] + relative * expected**2 + from_pattern,
            "distortion": (_DISTORTION * depth * expected) ** 2,
            "unsteadiness": found["unsteadiness"] * self.remedies.interference,
            "suspicion": 0.5 * 100 ** found["dirty"] * (checkable & self.remedies.interference),
        }

    def guessed_pattern(self, ions: Table) -> Column:
        return np.asarray((ions["sequence"] == "") | (self.settings.isotopes != "sequence"))

    def problems(self, evidence: Table) -> Problems:
        columns = {
            name: evidence[name]
            for name in ("pattern", "variance", "distortion", "unsteadiness", "suspicion")
        }
        return Problems(columns, {"height": evidence["height"]}, np.arange(len(evidence["height"]) + 1))

    def shared(self, calibration: Calibration) -> unmix.Shared:
        water, prior = checked_water(self.settings.purity, calibration.o17), calibration.prior.copy()
        if not self.remedies.prior:
            prior = np.array([np.linspace(0.05, 0.98, COMPONENTS), *np.full((2, COMPONENTS), 1 / COMPONENTS)])
            prior[1] /= 2
        elif "incorporation" not in calibration.defaults:  # a learnt prior is in incorporation
            prior[:2] /= water.o18
            prior[0] = np.minimum(prior[0], 1)
        spare = np.tile(DEFAULT_PRIOR[:, :1] * [[1], [1], [0]], COMPONENTS - prior.shape[1])
        return unmix.Shared(
            water, np.hstack([prior, spare]), calibration.one_channel, float(calibration.crowding)
        )

    def unmix(self, evidence: Table, calibration: Calibration) -> Table:
        return run_batched(
            unmix.KERNEL, self.problems(evidence), self.shared(calibration), device=self.settings.device
        )


def _rough_forms(amount: Column, shapes: Column) -> Column:
    """The amounts [ion, form] with 0, 1 and 2 atoms of 18O, each from what is left of its first peak."""
    forms = np.zeros((len(amount), 3))
    for form in range(3):
        below = (forms * shapes[:, :, 2 * form]).sum(axis=1)
        forms[:, form] = np.maximum(amount[:, 2 * form] - below, 0) / shapes[:, 0, 0]
    return forms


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
