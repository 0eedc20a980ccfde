"""Runs the two stages on clusters with equal sites, under a given calibration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import DEFAULT_PRIOR, KNOTS, Calibration, interpolate
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings, checked_water
from o18jax.data.tables import Column, Ragged, widen
from o18jax.models.robust import chromatograms, priors, unmix
from o18jax.models.robust.amounts import Amounts, with_errors
from o18jax.models.robust.chromatograms import Chromatograms, NoiseModel, Spectra
from o18jax.models.robust.regression import Components
from o18jax.models.robust.unmix import Posterior, RunPrior

_COMPONENTS = 11  # of the reacted share's prior; always as many, so that one compilation serves


class Corrections(NamedTuple):
    """Each can be left out, to measure what it buys."""

    response: bool = True
    censoring: bool = True
    noise: bool = True
    interference: bool = True
    prior: bool = True


class Stages(NamedTuple):
    settings: FitSettings
    sites: Sites
    corrections: Corrections = Corrections()

    def envelope(self, clusters: Clusters) -> Envelope:
        return Envelope(self.sites, clusters.patterns(self.settings.isotopes, self.sites.peaks))

    def guessed_pattern(self, clusters: Clusters) -> Column:
        return np.asarray((clusters["sequence"] == "") | (self.settings.isotopes != "sequence"))

    def chromatograms(
        self, clusters: Clusters, calibration: Calibration, without: tuple[str, ...] = ()
    ) -> Chromatograms:
        """The clusters need the shape and the detection limits that `prepared` gives."""
        rows, limit = clusters.spectra.rows, clusters.spectra.rows["limit"]
        height = calibration.true_height(rows["height"], limit[:, None])
        mz_score = np.broadcast_to(np.nan, height.shape)
        if "mz_error" in rows and np.isfinite(calibration.mz_error).all():
            sd = interpolate(height / limit[:, None], KNOTS, calibration.mz_error)
            blend = priors.BLEND_SD.take(np.arange(self.sites.peaks), mode="clip")
            blend = (blend * 1e6 / clusters["mass"][:, None]) ** 2
            mz_score = rows["mz_error"] / np.sqrt(sd**2 + blend.repeat(clusters.spectra.counts, 0))
        spectra = Spectra(height, limit, calibration.true_height(limit, limit), mz_score)
        noise = NoiseModel(
            calibration.noise, self.corrections.censoring, self.corrections.interference, clusters.untimed
        )
        device, offsets = self.settings.device, clusters.spectra.offsets
        return chromatograms.KERNEL.run(spectra, noise, self.sites, device, offsets, without)

    def amounts(
        self, found: Chromatograms, envelope: Envelope, guessed: Column, shared_error: Column
    ) -> Amounts:
        given = with_errors(found, envelope, guessed, shared_error)
        if self.corrections.interference:
            return given
        return given._replace(
            interference_ratio=0 * given.interference_ratio, ratio_drift=0 * given.ratio_drift
        )

    def unmix(self, given: Amounts, calibration: Calibration) -> Posterior:
        return unmix.KERNEL.run(given, self.prior(calibration), self.sites, self.settings.device)

    def prior(self, calibration: Calibration) -> RunPrior:
        water = checked_water(self.settings.purity, calibration.o17)
        components = Components(*self._components(calibration, water.o18))
        return RunPrior(water, components, calibration.one_channel, float(calibration.crowding))

    def _components(self, calibration: Calibration, purity: float) -> Column:
        if self.sites.independent:
            nodes = priors.FRACTION_NODES
            return np.array([nodes, priors.SITE_SPREAD * (1 - nodes), np.full(len(nodes), 1 / len(nodes))])
        if not self.sites.exchanging:
            return np.array([[1.0], [0.0], [1.0]])
        if not self.corrections.prior:
            even = np.full(_COMPONENTS, 1 / _COMPONENTS)
            return np.array([np.linspace(0.05, 0.98, _COMPONENTS), even / 2, even])
        prior = calibration.prior.copy()
        if "incorporation" not in calibration.defaults:  # a learnt prior is in incorporation
            prior[:2] /= purity
            prior[0] = np.minimum(prior[0], 1)
        weightless = DEFAULT_PRIOR[:, :1] * [[1], [1], [0]]
        return np.hstack([prior, np.tile(weightless, _COMPONENTS - prior.shape[1])])

    def prepared(self, clusters: Clusters) -> Clusters:
        """The envelope's peaks of each cluster, and a detection limit for every spectrum."""
        spectra, peaks = clusters.spectra, self.sites.peaks
        rows = {name: widen(a[:, :peaks], peaks) if a.ndim == 2 else a for name, a in spectra.rows.items()}
        limit = rows.get("limit", np.full(len(rows["height"]), np.nan))
        if not (limit > 0).all():
            limit = np.where(limit > 0, limit, _guessed_limits(Ragged(spectra.offsets, rows))[spectra.owners])
        return replace(clusters, spectra=Ragged(spectra.offsets, rows | {"limit": limit}))


def _guessed_limits(spectra: Ragged) -> Column:
    """A bare table has no detection limits. The weakest height of a cluster that has missing peaks is close
    to its limit; the other clusters borrow theirs. Where nothing is missing, it is taken to lie far below."""
    height = spectra.rows["height"]
    weakest = spectra.reduce(np.minimum, np.where(height > 0, height, np.inf).min(axis=1), np.inf)
    weakest[weakest == np.inf] = np.nan
    censored = (spectra.reduce(np.add, (height == 0).sum(axis=1)) > 0) & np.isfinite(weakest)
    if censored.any():
        usual = np.median(weakest[censored])
    else:
        usual = np.nanquantile(weakest, 0.05) / 30 if np.isfinite(weakest).any() else 1.0
    return np.where(censored & (spectra.counts > 3), weakest, np.fmin(weakest, usual))
