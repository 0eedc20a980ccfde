"""The record of the files that o18jax wrote into a folder.

A file is known by its content, so the record holds for a copy of the folder, and not for a file that a user
has since edited or replaced. Each file has an entry of its own, so jobs on many machines need not take turns.
"""

import hashlib
import json
import shutil
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

RECORD_FOLDER = ".o18jax"


class Fingerprint(NamedTuple):
    size: int  # bytes
    sha256: str

    @classmethod
    def of(cls, path: Path) -> Self:
        with path.open("rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
            return cls(file.tell(), digest)


def has_content(path: Path, *contents: Fingerprint) -> bool:
    """Whether the path is a file with one of these contents. It is read only if its size could fit."""
    sizes = [content.size for content in contents]
    return path.is_file() and path.stat().st_size in sizes and Fingerprint.of(path) in contents


class Written(NamedTuple):
    """What the record says of one file."""

    purpose: str  # such as "results" or "simulation"; a file is replaced only by one of the same purpose
    contents: tuple[Fingerprint, ...]  # the last two, since a job may die between recording and renaming
    presumed: bool = False  # the file was found among the results of a release that kept no record


@dataclass(frozen=True)
class Record:
    folder: Path  # the output folder, in which the record lies

    def get(self, name: str) -> Written | None:
        """The entry of the file with this name, or None if there is no readable one."""
        try:
            purpose, contents, presumed = self.read_note("written", name)
            return Written(purpose, tuple(Fingerprint(*content) for content in contents), presumed)
        except (TypeError, ValueError):
            return None

    def add(self, name: str, purpose: str, content: Fingerprint, *, presumed: bool = False) -> None:
        earlier = self.get(name)
        kept = earlier.contents[-1:] if earlier else ()
        self.write_note("written", name, Written(purpose, (*kept, content), presumed))

    def forget(self, name: str) -> None:
        self._note_path("written", name).unlink(missing_ok=True)

    def read_note(self, topic: str, key: str) -> Any:
        """The value that `write_note` stored under this topic and key, or None."""
        try:
            return json.loads(self._note_path(topic, key).read_bytes())[key]
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write_note(self, topic: str, key: str, value: object) -> None:
        """Stores a value as JSON, such that a reader sees the whole of it or the value before it."""
        path = self._note_path(topic, key)
        self.subfolder(topic)
        unfinished = path.with_suffix(f".{uuid.uuid4().hex}")
        try:
            unfinished.write_text(json.dumps({key: value}))
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)

    def subfolder(self, topic: str) -> Path:
        """Makes a folder within the record, open to all who may write into the output folder itself."""
        self.folder.mkdir(parents=True, exist_ok=True)
        for place in (self.folder / RECORD_FOLDER, self.folder / RECORD_FOLDER / topic):
            if not place.is_dir():
                place.mkdir(exist_ok=True)
                with suppress(OSError):  # not every file system has permissions
                    shutil.copymode(self.folder, place)
        return place

    def _note_path(self, topic: str, key: str) -> Path:
        stem = hashlib.sha256(key.encode(errors="backslashreplace")).hexdigest()[:24]
        return self.folder / RECORD_FOLDER / topic / f"{stem}.json"
