"""A job's resolved settings, saved in the form that `--config` reads."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple, Self

from o18jax.formats.config import config_text, read_config
from o18jax.formats.output.folder import OutputFolder
from o18jax.version import VERSION

__all__ = ["Config", "read_config"]


class Config(NamedTuple):
    """The arguments and flags that repeat a job, but for its output and those that change no result."""

    command: str
    values: Mapping[str, object]  # by key; a path is a `Path`
    source: Path | None = None  # the file that the job was given as --config

    @classmethod
    def of(cls, command: str, source: Path | None, *settings: Any, **others: object) -> Self:
        """The fields of some dataclasses of settings, after the `others`."""
        return cls(
            command, others | {key: value for own in settings for key, value in asdict(own).items()}, source
        )

    @property
    def inputs(self) -> list[Path]:
        return [self.source] if self.source else []

    def text(self, folder: Path) -> str:
        """The content of its file in this folder. Paths are relative, so that a whole study can be moved."""

        def written(value: object) -> object:
            if isinstance(value, list | tuple):
                return list(map(written, value))
            return _relative(value, folder) if isinstance(value, Path) else value

        heading = f"o18jax {VERSION}. To repeat the job: o18jax {self.command} --config THIS_FILE -o OUTPUT"
        return config_text(heading, {key: written(value) for key, value in self.values.items()})

    def file_name(self, folder: Path, names: Sequence[str]) -> str:
        """The first of the names that is not the job's own `source`, unless that needs no change."""
        return next(
            name for name in names if not self._is_source(folder / name) or self._is_saved_as(folder / name)
        )

    def files_to_write(self, folder: Path, names: Sequence[str]) -> list[str]:
        """The file that `save` writes, if any."""
        name = self.file_name(folder, names)
        return [] if self._is_source(folder / name) else [name]

    def save(self, folder: OutputFolder, names: Sequence[str], purpose: str) -> None:
        """Writes the settings under one of the names, and removes an earlier job's under the others."""
        with folder.staged(purpose, superseding=names) as stage:
            for name in self.files_to_write(folder.path, names):
                stage(name).write_bytes(self._encoded(folder.path))

    def _encoded(self, folder: Path) -> bytes:
        return self.text(folder).encode(errors="replace")  # a file's name need not be Unicode

    def _is_source(self, path: Path) -> bool:
        return self.source is not None and os.path.realpath(self.source) == os.path.realpath(path)

    def _is_saved_as(self, path: Path) -> bool:
        return path.is_file() and path.read_bytes() == self._encoded(path.parent)


def _relative(path: Path, folder: Path) -> str:
    """The way from a folder to a file. A link to a file keeps its own name, which is the run's."""
    place = Path(os.path.realpath(path.parent), path.name)
    try:
        return Path(os.path.relpath(place, os.path.realpath(folder))).as_posix()
    except ValueError:  # it is on another drive
        return str(place)
