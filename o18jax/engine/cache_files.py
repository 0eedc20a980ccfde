"""The files of the kernel cache: their folder, their names, their checksums, and the cap on their total size.

The folder may be the user's own JAX cache, so a file is removed only if it has one of the names made here.
Processes share the folder without a lock. A file appears whole, by renaming, and whoever finds one missing or
damaged makes it again.
"""

import hashlib
import os
import re
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Literal

import jax

DEFAULT_MAX_BYTES = 1 << 30
_BLOCK_BYTES = 4096  # what even the smallest file takes on disk
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ABANDONED_SECONDS = 3600  # writing takes under a second, but the clocks of a cluster's machines may differ
# Names without a kind are those of earlier releases. Such files are never read, and so are evicted in time.
_OWN_NAME = re.compile(r"o18jax-[0-9a-f]{64}(?:\.(?:code|pointer))?(?P<unfinished>\.[0-9a-f]{32})?")


def path_for(kind: Literal["code", "pointer"], *key: object) -> Path | None:
    """The file for a key of strings and numbers, or None if no kernels are kept."""
    folder = cache_folder()
    return folder and folder / f"o18jax-{hashlib.sha256(repr(key).encode()).hexdigest()}.{kind}"


def cache_folder() -> Path | None:
    """The folder that `$O18JAX_CACHE` names, or else JAX's own cache folder, or else the user's default.

    There is none if the variable says `off`, or if the folder is not a local one.
    """
    chosen = os.environ.get("O18JAX_CACHE") or jax.config.values["jax_compilation_cache_dir"]
    if not chosen:
        return _private_folder()
    return None if str(chosen).lower() == "off" or "://" in str(chosen) else Path(chosen)


def _private_folder() -> Path | None:
    """The user's cache folder, unless others can write there and so could run code as this user."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "o18jax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):
        return None
    private = not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
    return folder if private else None


def read(path: Path) -> bytes:
    """Returns a file's data and marks the file as used. Raises OSError if it is missing or damaged."""
    stored = path.read_bytes()
    checksum, data = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
    if checksum != _checksum(path, data):
        raise OSError(f"{path} is damaged")
    with suppress(OSError):  # a read-only cache still serves
        os.utime(path)  # many file systems keep no access times
    return data


def write(path: Path, data: bytes) -> None:
    """Stores data and keeps the cache within its cap. A job goes on without a file that cannot be written."""
    unfinished = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        try:
            unfinished.write_bytes(_checksum(path, data) + data)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
            _evict(path.parent)


def _checksum(path: Path, data: bytes) -> bytes:
    """A digest of the data and the file's name, so that a file is valid under no other key."""
    return hashlib.sha256(path.name.encode() + data).digest()


def _evict(folder: Path) -> None:
    """Removes abandoned half-written files, and the least recently used files that exceed the cap."""
    chosen = jax.config.values["jax_compilation_cache_max_size"]
    room = chosen if chosen >= 0 else DEFAULT_MAX_BYTES
    for path, status, unfinished in sorted(_own_files(folder), key=lambda file: -file[1].st_mtime_ns):
        if unfinished:
            unwanted = time.time() - status.st_mtime > _ABANDONED_SECONDS
        else:
            room -= max(status.st_size, _BLOCK_BYTES)
            unwanted = room < 0
        if unwanted:
            with suppress(OSError):  # another process was quicker, or the file is another user's
                path.unlink()


def _own_files(folder: Path) -> list[tuple[Path, os.stat_result, bool]]:
    """The path and status of each file that o18jax wrote, and whether the file is unfinished."""
    files = []
    with os.scandir(folder) as entries:
        for entry in entries:
            if (name := _OWN_NAME.fullmatch(entry.name)) and entry.is_file(follow_symlinks=False):
                with suppress(FileNotFoundError):
                    files.append((Path(entry), entry.stat(), bool(name["unfinished"])))
    return files
