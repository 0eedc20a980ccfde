"""The models by name."""

from importlib import import_module
from types import ModuleType

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.estimates import Estimates
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column
from o18jax.engine.devices import NoDeviceError, find_devices
from o18jax.models.verdict import ion_table

# Each module has `fit(clusters, settings)`, and may have `pool` for `fit_together`. Modules are
# imported on demand, since the sampler's library alone takes longer to load than a small fit.
MODELS = {
    "yao": "yao",
    "nnls": "nnls",
    "bilinear": "bilinear",
    "markov": "chain.markov",
    "mixed": "chain.mixed",
    "bayes": "chain.bayes",
    "robust": "robust.model",
}


def check_device(device: str) -> None:
    try:
        find_devices(device)
    except NoDeviceError as error:
        raise InputError(str(error)) from None


def fit_clusters(
    clusters: Clusters, settings: FitSettings, known: dict[str, Calibration] | None = None
) -> Estimates:
    """`known` calibrations come from an earlier fit by the same model, for data that is fitted in parts."""
    check_device(settings.device)
    fit = _module(settings).fit(clusters, settings, *([known] if known else []))
    ions = ion_table(clusters.ions, fit, settings)
    return Estimates(ions, clusters, settings, fit.details, fit.spectrum_fits, fit.calibration)


def fit_together(estimates: Estimates, members: Column, group: Column) -> dict[str, Column]:
    """The multilinear fit: one row for each group of ions, which share all but their scales."""
    module, merged = _module(estimates.settings), estimates.clusters.take(members).merge(group)
    if hasattr(module, "pool"):
        fit = module.pool(estimates, members, group, merged)
    else:
        fit = module.fit(merged, estimates.settings)
    return ion_table(merged.ions, fit, estimates.settings)


def _module(settings: FitSettings) -> ModuleType:
    return import_module(f"o18jax.models.{MODELS[settings.model]}")
