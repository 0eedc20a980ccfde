"""Heavy/light ratios with honest intervals from 18O-labelled mass spectra.

Only the names in `__all__` are public. Each loads what it needs on first use, so importing the package
changes no JAX setting and starts no backend.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from o18jax.data.clusters import Clusters
    from o18jax.data.errors import InputError
    from o18jax.data.identifications import Identifications
    from o18jax.workflow.arrays import find_clusters, shift_probabilities
    from o18jax.workflow.drawing import plot, plot_ion
    from o18jax.workflow.results import Estimates, read_clusters, read_estimates, write_clusters
    from o18jax.workflow.scripting import cohort, extract, fit, quantify, read_identifications

__all__ = [
    "Clusters",
    "Estimates",
    "Identifications",
    "InputError",
    "cohort",
    "extract",
    "find_clusters",
    "fit",
    "plot",
    "plot_ion",
    "quantify",
    "read_clusters",
    "read_estimates",
    "read_identifications",
    "shift_probabilities",
    "write_clusters",
]

_HOMES = {
    "data.clusters": ("Clusters",),
    "data.errors": ("InputError",),
    "data.identifications": ("Identifications",),
    "workflow.drawing": ("plot", "plot_ion"),
    "workflow.arrays": ("find_clusters", "shift_probabilities"),
    "workflow.results": ("Estimates", "read_clusters", "read_estimates", "write_clusters"),
    "workflow.scripting": ("cohort", "extract", "fit", "quantify", "read_identifications"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"o18jax.{module}"), name)
    raise AttributeError(f"module 'o18jax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
