"""Runs the two stages on clusters with equal sites, under a given calibration."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from o18jax.chemistry.elements import CARBON13
from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.isotopes import with_extra_neutrons
from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import DEFAULT_PRIOR, KNOTS, TERMINI, Calibration, interpolate, terminus_numbers
from o18jax.data.clusters import Clusters, is_clipped
from o18jax.data.labelling import site_counts
from o18jax.data.settings import FitSettings, checked_water
from o18jax.data.tables import Column, Ragged, widen
from o18jax.engine.kernel import compile_side_by_side, take_each
from o18jax.models.extremes import is_typical
from o18jax.models.label.learning import settle, with_label_learnt
from o18jax.models.label.misfit import PeakAmounts
from o18jax.models.robust import chromatograms, priors, unmix
from o18jax.models.robust.amounts import Amounts, with_errors
from o18jax.models.robust.chromatograms import ChromatogramFits, NoiseModel, Spectra
from o18jax.models.robust.known import Known
from o18jax.models.robust.regression import Components
from o18jax.models.robust.unmix import FractionPosterior, RunPrior

_MOST_LEFT_OUT = 0.002  # the share of an ion's posterior that the screen may leave out
_COMPONENTS = 11  # of the reacted share's prior; always as many, so that one compilation serves


class Corrections(NamedTuple):
    """The parts of the model that a benchmark can switch off, to measure what each one gains."""

    response: bool = True
    censoring: bool = True
    noise: bool = True
    interference: bool = True
    prior: bool = True


class Stages(NamedTuple):
    """The steps of `robust`, for clusters with these sites."""

    settings: FitSettings
    sites: Sites
    corrections: Corrections = Corrections()

    def known(self, clusters: Clusters, calibration: Calibration) -> Known:
        guessed = (clusters["sequence"] == "") | (self.settings.isotopes != "sequence")
        carbons = clusters["formula"][:, 0]
        pattern = clusters.patterns(self.settings.isotopes, self.sites.peaks)
        chemistry = calibration.chemistry(checked_water(self.settings.purity, calibration.o17))
        envelope, more_carbon13 = clusters.envelope(self.sites), calibration.carbon13 - CARBON13
        return Known(
            envelope.fitted_with(with_extra_neutrons(pattern, more_carbon13 * carbons), chemistry),
            guessed,
            has_site=site_counts(clusters.ions, self.settings.labelling, enzyme=None) > 0,
            deamidated=clusters["deamidated"] & self.sites.hides_heavy,
            terminus=terminus_numbers(clusters["terminus"]),
            carbons=carbons,
            mass=clusters["mass"],
            merge_distance=clusters.ions.get("merge_distance", np.full(len(clusters), np.nan)),
            lead_error=_lead_error(clusters, envelope),
            nuisance_error=np.zeros((len(clusters), 0, self.sites.peaks)),
        )

    def with_label_learnt(
        self, clusters: Clusters, found: ChromatogramFits, calibration: Calibration
    ) -> Calibration:
        """The calibration with what these clusters show of a label that is learnt."""
        known = self.known(clusters, calibration)
        return with_label_learnt(
            calibration, clusters.ions, known.envelope, self._peak_amounts(found, known, calibration)
        )

    def settled(self, clusters: Clusters, found: ChromatogramFits, calibration: Calibration) -> Known:
        """What is `known` of the clusters, with any nuisance of their envelopes settled from stage one."""
        known = self.known(clusters, calibration)
        if not (self.sites.background or known.envelope.nuisance is not None):
            return known
        peaks = self._peak_amounts(found, known, calibration)
        envelope, error = settle(calibration, clusters.ions, known.envelope, peaks)
        return known._replace(envelope=envelope, nuisance_error=error[:, None])

    def _peak_amounts(self, found: ChromatogramFits, known: Known, calibration: Calibration) -> PeakAmounts:
        given = self.amounts(found, known, calibration)
        return PeakAmounts(given.amount, given.variance + (given.tilt**2).sum(axis=1), known.has_site)

    def chromatograms(
        self, clusters: Clusters, calibration: Calibration, without: tuple[str, ...] = ()
    ) -> ChromatogramFits:
        """Runs stage one on `prepared` clusters. The fields named in `without` come back as None."""
        rows, limit = clusters.spectra.rows, clusters.spectra.rows["limit"]
        height = calibration.true_height(rows["height"], limit[:, None])
        others = others_sd = mz_error = mz_sd = None
        if "neighbours" in rows:
            gain = np.where(height > 0, height / np.fmax(rows["height"], 1e-100), 1)
            others, others_sd = rows["neighbours"] * gain, rows["neighbours_sd"] * gain
        if "mz_error" in rows and np.isfinite(calibration.mz_error).all():
            mz_error = rows["mz_error"]
            mz_sd = interpolate(height / limit[:, None], KNOTS, calibration.mz_error)
        threshold = calibration.true_height(limit, limit)
        clipped = 1.0 * is_clipped(rows) if "ceiling" in rows else None
        spectra = Spectra(
            height, limit, threshold, clipped, others, others_sd, mz_error, mz_sd, clusters["mass"]
        )
        noise = NoiseModel(
            calibration.noise, self.corrections.censoring, self.corrections.interference, clusters.untimed
        )
        kernel, offsets = chromatograms.KERNEL._replace(options=self.sites), clusters.spectra.offsets
        return kernel.run(spectra, noise, offsets=offsets, device=self.settings.device, without=without)

    def amounts(self, found: ChromatogramFits, known: Known, calibration: Calibration) -> Amounts:
        given = with_errors(found, known, calibration)
        if self.corrections.interference:
            return given
        return given._replace(
            interference_ratio=0 * given.interference_ratio, ratio_variance=0 * given.ratio_variance
        )

    def unmix(self, given: Amounts, calibration: Calibration) -> FractionPosterior:
        """Runs stage two with the screen, and again in full for the ions of which it leaves out too much."""
        found = self.unmix_screened(given, calibration)
        again, prior = ~(found.left_out < _MOST_LEFT_OUT), self.prior(calibration)
        return unmix.kernel(self.sites).run_again(given, prior, found, again, device=self.settings.device)

    def unmix_screened(self, given: Amounts, calibration: Calibration) -> FractionPosterior:
        """Runs stage two with the screen alone, which suffices for a calibration on hundreds of ions."""
        # Without exchanging sites, the prior is one normal already, or no single normal could stand for it.
        kernel = unmix.kernel(self.sites, screened=self.sites.exchanging > 0)
        prior, device = self.prior(calibration), self.settings.device
        compile_side_by_side((kernel, unmix.kernel(self.sites)), given, prior, device)
        return kernel.run(given, prior, device=device)

    def unmix_in_full(self, given: Amounts, calibration: Calibration) -> FractionPosterior:
        """Runs stage two on all hypotheses."""
        return unmix.kernel(self.sites).run(given, self.prior(calibration), device=self.settings.device)

    def with_uptake(self, given: Amounts, known: Known, calibration: Calibration) -> Amounts:
        """The amounts with each deamidated ion's uptake, averaged over its values by their evidence (R14)."""
        rows, shares = np.flatnonzero(known.deamidated), priors.UPTAKE_SHARES
        if not len(rows):
            return given
        trials = take_each(given, rows.repeat(len(shares)))._replace(uptake=np.tile(shares, len(rows)))
        fit = self.unmix_in_full(trials, calibration)
        weight = special.softmax(np.nan_to_num(fit.log_marginal).reshape(len(rows), -1), axis=1)
        fraction = np.clip(fit.heavy / (fit.light + fit.heavy + 1e-300), 0.01, 0.99)
        log_ratio = special.logit(fraction).reshape(weight.shape)
        log_ratio -= (weight * log_ratio).sum(axis=1, keepdims=True)
        uptake, variance = given.uptake.copy(), given.ratio_variance.copy()
        uptake[rows] = (weight * shares).sum(axis=1)
        variance[rows] += (weight * log_ratio**2).sum(axis=1)
        return given._replace(uptake=uptake, ratio_variance=variance)

    def prior(self, calibration: Calibration) -> RunPrior:
        """What a calibration tells stage two about all ions of its run."""
        water = checked_water(self.settings.purity, calibration.o17)
        centre, sd, weight = self._components(calibration, water.o18)
        learnt = calibration.terminus_weights.size and self.sites.exchanging and self.corrections.prior
        components = Components(
            centre, sd, calibration.terminus_weights if learnt else np.tile(weight, (TERMINI, 1))
        )
        return RunPrior(water, components, calibration.one_channel, float(calibration.crowding))

    def _components(self, calibration: Calibration, purity: float) -> Column:
        """The centres, deviations and weights [3, component] of the prior of the reacted share."""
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
        """The clusters cut or widened to the envelope's peaks, with a detection limit for every spectrum."""
        spectra, peaks = clusters.spectra, self.sites.peaks
        rows = {name: widen(a[:, :peaks], peaks) if a.ndim == 2 else a for name, a in spectra.rows.items()}
        limit = rows.get("limit", np.full(len(rows["height"]), np.nan))
        if not (limit > 0).all():
            limit = np.where(limit > 0, limit, _guessed_limits(Ragged(spectra.offsets, rows))[spectra.owners])
        return replace(clusters, spectra=Ragged(spectra.offsets, rows | {"limit": limit}))


def _lead_error(clusters: Clusters, envelope: Envelope) -> Column:
    """The stored error of the most deuterated channel, scaled to the channel that is compared with light."""
    if envelope.deuterium is None or "lead_error" not in clusters.ions:
        return np.zeros(len(clusters))
    atoms = np.abs(envelope.deuterium - envelope.deuterium[:, :1])
    numerator = envelope.sites.starts.index(envelope.sites.compared[1])
    return np.asarray(
        np.nan_to_num(clusters["lead_error"]) * atoms[:, numerator] / atoms.max(axis=1, initial=1)
    )


def _guessed_limits(spectra: Ragged) -> Column:
    """A detection limit for each cluster, for data that have none, such as a bare table of heights.

    The weakest height of a cluster with missing peaks is close to its detection limit, and the other clusters
    borrow the median of those. If no cluster misses a peak, the detection limit is put far below all heights.
    """
    height = spectra.rows["height"]
    cells = Ragged(spectra.offsets * height.shape[1], {})  # a short axis of its own would be slow to reduce
    weakest = cells.reduce(np.minimum, np.where(height > 0, height, np.inf).ravel(), np.inf)
    weakest[weakest == np.inf] = np.nan
    censored = (cells.reduce(np.fmin, height.ravel(), 1.0) == 0) & np.isfinite(weakest)
    typical = is_typical(weakest)
    if (censored & typical).any():
        usual = np.median(weakest[censored & typical])
    else:
        usual = np.quantile(weakest[typical], 0.05) / 30 if typical.any() else 1.0
    return np.where(censored & (spectra.counts > 3), weakest, np.fmin(weakest, usual))
