"""Whole jobs. This module stays light, since the command line imports it even for `--help`."""

from o18jax.data.errors import InputError, describe_internal_error
from o18jax.progress import watching

__all__ = ["InputError", "describe_internal_error", "watching"]
