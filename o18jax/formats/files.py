"""Opens inputs, plain or gzipped."""

import gzip
import io
import os
import re
import zlib
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from o18jax.data.errors import InputError
from o18jax.formats.limits import FREE_BYTES, MAX_EXPANSION, MAX_TABLE_EXPANSION

PathLike = str | os.PathLike[str]
_EXTENSIONS = re.compile(r"(?i)(\.(gz|mzml|mzxml|raw|d|wiff2?|mgf|ms2|txt|csv|tsv|xy|pep\.xml|pepxml|h5))+$")


class _Unzipped(io.RawIOBase):
    """A gzip stream that reports damage, and refuses to grow beyond `expansion` times its packed size."""

    def __init__(self, path: Path, expansion: int) -> None:
        self.path, self.stream = path, gzip.open(path)  # noqa: SIM115
        self.expansion, self.produced = expansion, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            count = self.stream.readinto(buffer)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise InputError(
                f"{self.path}: the gzip data is truncated or damaged. Copy the file again."
            ) from None
        self.produced += count
        if self.produced > FREE_BYTES + self.expansion * self.stream.fileobj.tell():  # type: ignore[union-attr]
            raise InputError(
                f"{self.path}: it unpacks to over {self.expansion} times its size, as only a compression "
                "bomb does. If you trust it, unpack it first."
            )
        return count

    def close(self) -> None:
        self.stream.close()
        super().close()


def open_input(path: Path, expansion: int = MAX_EXPANSION) -> io.BufferedReader:
    """Opens a file for reading, and unpacks it if it is gzipped. An empty or unreadable one is refused."""
    try:
        with path.open("rb") as file:
            magic = file.read(2)
        raw = _Unzipped(path, expansion) if magic == b"\x1f\x8b" else io.FileIO(path)
        stream: io.BufferedReader = io.BufferedReader(raw)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Name a file inside it.") from None
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be opened ({error.strerror}). Check the path and its permissions."
        ) from None
    if not stream.peek(1):
        stream.close()
        raise InputError(f"{path}: the file is empty. Export or copy it again.")
    return stream


def check_unpacked(path: Path) -> None:
    """Refuses a gzipped table that is a compression bomb, far sooner than reading its rows would."""
    with open_input(path, MAX_TABLE_EXPANSION) as stream:
        while isinstance(stream.raw, _Unzipped) and stream.read(1 << 20):
            pass


def head_of(path: Path, size: int = 1 << 16) -> bytes:
    with open_input(path) as stream:
        return stream.read(size)


def path_of_uri(location: str) -> str:
    return unquote(location.removeprefix("file://"))


def run_name(path: PathLike) -> str:
    """A file's name without its folders (POSIX or Windows) and without the extensions of spectrum files."""
    name = re.split(r"[/\\]", os.fspath(path).strip().rstrip("/\\"))[-1]
    return _EXTENSIONS.sub("", name) or name
