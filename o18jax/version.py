"""Which o18jax this is, for files that record the code that made them."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

VERSION = version("o18jax")


@cache
def source_digest() -> str:
    """A hash of the package's source, which also tells apart two checkouts with the same version."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        digest.update(path.relative_to(package).as_posix().encode() + b"\0" + path.read_bytes() + b"\0")
    return digest.hexdigest()


def code_name() -> str:
    """The version and the start of the source's hash, as `0.2.0+3f9c21ab07de`."""
    return f"{VERSION}+{source_digest()[:12]}"
