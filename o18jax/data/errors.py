"""The errors that users see."""

import traceback
from collections.abc import Collection
from itertools import islice

_MOST_LISTED = 8


class InputError(ValueError):
    """A file or setting that cannot be used. The message names the place, the cause and the fix."""


class KeywordError(InputError, TypeError):
    """A keyword that a function does not have. Scripts may catch an `InputError` or a `TypeError`."""


def listed(names: Collection[str]) -> str:
    """Names for a message, with commas between them. Of a long list only the first few are given."""
    more = len(names) - _MOST_LISTED
    return ", ".join(islice(names, _MOST_LISTED)) + f" and {more} more" * (more > 0)


def describe_internal_error(error: BaseException) -> str:
    """One line that puts the blame for an unexpected error on o18jax, and then the error's traceback."""
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    return (
        f"an internal error in o18jax, not a fault of your data ({cause}). "
        f"Please report it, with its traceback.\n{''.join(traceback.format_exception(error)).rstrip()}"
    )
