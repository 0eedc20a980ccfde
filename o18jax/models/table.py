"""Runs the model that the settings name. A model is given ions with equal sites, one group at a time."""

from dataclasses import replace
from importlib import import_module
from types import ModuleType

import numpy as np

from o18jax.chemistry.sites import Sites
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters, is_ambiguous
from o18jax.data.errors import InputError
from o18jax.data.estimates import MEDIUM_COLUMNS, IonEstimates
from o18jax.data.labelling import site_groups
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column
from o18jax.engine.devices import NoDeviceError, find_devices
from o18jax.model_table import MODELS
from o18jax.models.batch import Fit
from o18jax.models.extremes import within_range
from o18jax.models.intervals import KEPT_REPLICATES
from o18jax.models.label import summed
from o18jax.models.statuses import cut_off, ion_table, ratio_likelihood

_PASSED_ON = ("transfer_q", "same_peak", "candidate_peaks", "voltage")  # from the clusters to ions.tsv


def check_device(device: str) -> None:
    """Raises an InputError if JAX finds no such device."""
    try:
        find_devices(device)
    except NoDeviceError as error:
        raise InputError(str(error)) from None


def fit_clusters(
    clusters: Clusters, settings: FitSettings, known: dict[str, Calibration] | None = None
) -> IonEstimates:
    """Fits all clusters, and gives each its status.

    A model that calibrates itself does so for each run that is not in `known`. Those calibrations come from
    `calibrate_clusters` or from an earlier fit, for data that is fitted in parts.
    """
    check_device(settings.device)
    module, groups = _module(settings), site_groups(clusters.ions, settings.labelling, settings.enzyme)
    usable = within_range(clusters)
    learnt = [_calibrations(usable, settings, known or {})] if is_calibrated(settings) else []
    parts = []
    for sites, rows in groups:
        own = usable if len(groups) == 1 else usable.take(rows).trimmed()
        fits = (module.fit(own, compared, settings, *learnt) for compared in sites.comparisons)
        parts.append(_of_all_channels(*(as_estimates(own, fit, settings) for fit in fits)))
    joined = IonEstimates.concatenate(parts).take(np.argsort(np.concatenate([rows for _, rows in groups])))
    return replace(joined, clusters=clusters, calibration=learnt[0] if learnt else {})


def is_calibrated(settings: FitSettings) -> bool:
    """Whether the model or the label needs a calibration of each run before the run's clusters are fitted."""
    return settings.traits.calibrated or settings.labelling.is_learnt


def calibrate_clusters(clusters: Clusters, settings: FitSettings) -> dict[str, Calibration]:
    """The calibration of each run among the clusters, for a model that `is_calibrated`."""
    check_device(settings.device)
    return _calibrations(within_range(clusters), settings, {})


def _calibrations(
    clusters: Clusters, settings: FitSettings, known: dict[str, Calibration]
) -> dict[str, Calibration]:
    learner = _module(settings) if settings.traits.calibrated else summed
    return dict(learner.calibrate_runs(clusters, settings, known))


def _of_all_channels(heavy: IonEstimates, medium: IonEstimates | None = None) -> IonEstimates:
    """The estimates of heavy over light, with the columns of medium over light if there is such a channel."""
    if medium is None:
        return heavy
    columns = {name: medium[source] for source, name in MEDIUM_COLUMNS.items()}
    if KEPT_REPLICATES in medium.details:
        heavy = replace(
            heavy, details=heavy.details | {f"medium_{KEPT_REPLICATES}": medium.details[KEPT_REPLICATES]}
        )
    return replace(heavy, ions=heavy.ions | columns, medium_likelihood=medium.likelihood)


def as_estimates(clusters: Clusters, fit: Fit, settings: FitSettings) -> IonEstimates:
    """A model's result with the table of ions, their statuses and their ratio likelihoods."""
    cut = cut_off(clusters, fit.sites)
    ions = ion_table(clusters, fit, cut, settings)
    ions |= {"neighbour_share": _neighbour_share(clusters, fit.sites), "identified": clusters["identified"]}
    ions |= {name: clusters[name] for name in _PASSED_ON if name in clusters.ions}
    likelihood = ratio_likelihood(ions, fit).silenced(
        clusters["odd_isotopes"] | cut | is_ambiguous(clusters.ions)
    )
    return IonEstimates(ions, clusters, settings, likelihood, fit.details, fit.spectrum_fits)


def _neighbour_share(clusters: Clusters, sites: Sites) -> Column:
    """The neighbours' share of the measured heights, from the first light peak to the third heavy one."""
    spectra, main = clusters.spectra, slice(sites.shift + 3)
    if "neighbours" not in spectra.rows:
        return np.full(len(clusters), np.nan)
    height = np.fmax(clusters.heights[:, main], 0)
    neighbours = np.minimum(spectra.rows["neighbours"][:, main], height)
    others, whole = (spectra.reduce(np.add, np.einsum("rk->r", part)) for part in (neighbours, height))
    return np.asarray(others / np.where(whole > 0, whole, np.nan))


def _module(settings: FitSettings) -> ModuleType:
    """The model's module. It is imported on demand, so that a job loads only its own model's libraries."""
    return import_module(f"o18jax.models.{MODELS[settings.model].module}")
