"""Whole jobs. This module stays light, since the command line imports it even for `--help`."""

from o18jax.data.errors import InputError
from o18jax.engine.progress import watching

__all__ = ["InputError", "watching"]
