"""Which code this is: the release's number, and a digest that changes with every edit of the source."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

VERSION = version("o18jax")


@cache
def source_digest() -> str:
    """The SHA-256, in hexadecimal, of the relative paths and the bytes of the package's Python files."""
    package, digest = Path(__file__).parent, hashlib.sha256()
    for path in sorted(package.rglob("*.py")):
        source = path.read_bytes()
        digest.update(f"{path.relative_to(package).as_posix()}\0{len(source)}\0".encode() + source)
    return digest.hexdigest()
