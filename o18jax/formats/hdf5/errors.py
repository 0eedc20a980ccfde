"""Turns the HDF5 library's failures into one line that names the file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from o18jax.data.errors import InputError

_H5PY_ERRORS = (OSError, LookupError, ValueError, TypeError, RuntimeError, OverflowError)


@contextmanager
def damage_reported(path: Path, place: str = "its structure") -> Iterator[None]:
    """Reports a failure in the block as damage to the file.

    The block should hold little but calls to h5py, or a bug of ours would be blamed on the file.
    """
    try:
        yield
    except InputError:
        raise
    except _H5PY_ERRORS as error:
        place, cause = (" ".join(str(text).split()) for text in (place, error))  # damage may add line breaks
        raise InputError(
            f"{path}: the HDF5 file is truncated or damaged in {place} ({cause}). Copy or make it again."
        ) from None


@contextmanager
def attributed_to(path: Path, place: str) -> Iterator[None]:
    """Adds the file and the place in it to an `InputError` from code that knows only the values."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: in {place}, {error}") from None
