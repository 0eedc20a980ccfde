"""Whole jobs. This module stays light, since the command line imports it even for `--help`."""

from o18jax.data.errors import InputError, describe_internal_error
from o18jax.data.notes import Note, Severity
from o18jax.formats.output.log import open_log
from o18jax.progress import watching

__all__ = ["InputError", "Note", "Severity", "describe_internal_error", "open_log", "watching"]
