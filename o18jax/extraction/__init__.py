"""Turns spectra into isotope clusters. To follow the code, start at `lcms.run.extract_run`."""

from o18jax.extraction.discovery.search import clusters_in_spectrum
from o18jax.extraction.lcms.run import extract_run
from o18jax.extraction.spots.extract import extract_spots
from o18jax.extraction.targets import other_label_advice, other_label_warning

__all__ = [
    "clusters_in_spectrum",
    "extract_run",
    "extract_spots",
    "other_label_advice",
    "other_label_warning",
]
