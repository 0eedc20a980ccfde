"""The error that users see."""


class InputError(ValueError):
    """A file or setting that cannot be used. The message names the place, the cause and the fix."""
