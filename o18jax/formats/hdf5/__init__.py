"""Clusters and results in HDF5, with a checksum on everything that is read back.

docs/outputs.md gives the layout. A change to it needs a new version, and a fixture of the old one.
"""

from o18jax.formats.hdf5.opening import is_hdf5, open_store, stored_kind, verify_results
from o18jax.formats.hdf5.store import Store, create_store

__all__ = ["Store", "create_store", "is_hdf5", "open_store", "stored_kind", "verify_results"]
