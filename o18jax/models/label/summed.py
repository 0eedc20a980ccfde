"""The label's calibration for the least-squares models, from each peak's heights summed over the spectra."""

from collections.abc import Mapping

import numpy as np

from o18jax.chemistry.envelope import Envelope
from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters, own_heights
from o18jax.data.labelling import site_counts, site_groups
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, widen
from o18jax.models.label.learning import settle, with_label_learnt
from o18jax.models.label.misfit import PeakAmounts
from o18jax.models.quality import ASSUMED_NOISE

_FLOOR = 0.01  # the error of a weak peak's sum, as a share of the tallest peak's


def calibrate_runs(
    clusters: Clusters, settings: FitSettings, known: Mapping[str, Calibration]
) -> dict[str, Calibration]:
    """The calibration of each run: the `known` one, or one that holds only what was learnt of the label."""
    calibrations = {}
    for run, _, own in clusters.by_run():
        if run not in known:
            sites, rows = site_groups(own.ions, settings.labelling, settings.enzyme)[0]
            own = own.take(rows)
            envelope = _envelope(own, sites, settings, Calibration())
            calibrations[run] = with_label_learnt(
                Calibration(), own.ions, envelope, _sums(own, sites, settings)
            )
        else:
            calibrations[run] = known[run]
    return calibrations


def settled_envelopes(
    clusters: Clusters, sites: Sites, settings: FitSettings, calibrations: Mapping[str, Calibration]
) -> list[tuple[Column, Envelope]]:
    """Returns one pair for each run: the rows of its clusters, and their envelopes under its calibration."""
    found = []
    for run, rows, own in clusters.by_run():
        envelope, sums = _envelope(own, sites, settings, calibrations[run]), _sums(own, sites, settings)
        found.append((rows, settle(calibrations[run], own.ions, envelope, sums).envelope))
    return found


def _envelope(clusters: Clusters, sites: Sites, settings: FitSettings, calibration: Calibration) -> Envelope:
    pattern = clusters.patterns(settings.isotopes, sites.peaks)
    return clusters.envelope(sites).fitted_with(pattern, calibration.chemistry(settings.water))


def _sums(clusters: Clusters, sites: Sites, settings: FitSettings) -> PeakAmounts:
    """Each peak's sum. One that some spectra did not measure is scaled up by the elution profile."""
    spectra, height = (
        clusters.spectra,
        widen(own_heights(clusters.spectra.rows)[:, : sites.peaks], sites.peaks),
    )
    profile = np.nansum(height, axis=1, keepdims=True)
    covered = spectra.reduce(np.add, np.isfinite(height) * profile)
    amount = spectra.reduce(np.add, np.nan_to_num(height)) * spectra.reduce(np.add, profile)
    amount /= np.where(covered > 0, covered, np.nan)
    tallest = np.fmax(amount, 0).max(axis=1, keepdims=True)
    has_site = site_counts(clusters.ions, settings.labelling, enzyme=None) > 0
    return PeakAmounts(amount, (ASSUMED_NOISE * amount) ** 2 + (_FLOOR * tallest) ** 2, has_site)
