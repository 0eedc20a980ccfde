"""A job's resolved settings, saved in the form that `--config` reads."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple, Self

from o18jax.data.notes import Note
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
        values = others | {key: value for own in settings for key, value in _chosen(own).items()}
        if "write" in values and not values["write"]:
            values["write"] = ["h5"]
        return cls(command, values, source)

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

    def save(self, folder: OutputFolder, names: Sequence[str], purpose: str) -> tuple[str | None, list[Note]]:
        """Saves the settings under the first free name, and removes an earlier job's under the others.

        Returns that name, and a warning unless it is the first. Nobody asked for this file, so it neither
        stops a job nor replaces a file of the user's, even with --force.
        """
        kept = [
            name
            for name in names
            if self._is_source(folder.path / name) and self._is_saved_as(folder.path / name)
        ]
        name = next(iter(kept or [name for name in names if folder.is_free(name, purpose)]), None)
        with folder.staged(purpose, superseding=names) as stage:
            if name and not kept:
                stage(name).write_bytes(self._encoded(folder.path))
        if name == names[0]:
            return name, []
        outcome = f"which are in {name}" if name else "which were not saved"
        problem = (
            f"{folder.path / names[0]} was left as it is. It does not hold this job's settings, {outcome}."
        )
        return name, [Note.warning(problem)]

    def _encoded(self, folder: Path) -> bytes:
        return self.text(folder).encode(errors="replace")  # a file's name need not be Unicode

    def _is_source(self, path: Path) -> bool:
        return self.source is not None and os.path.realpath(self.source) == os.path.realpath(path)

    def _is_saved_as(self, path: Path) -> bool:
        return path.is_file() and path.read_bytes() == self._encoded(path.parent)


def _chosen(settings: Any) -> dict[str, object]:
    """The fields of a dataclass, less those that would not suit another machine or another model."""
    values = asdict(settings)
    values.pop("device", None)
    if "isotopes" in values and replace(settings, isotopes=None).isotopes == settings.isotopes:
        del values["isotopes"]
    return values


def _relative(path: Path, folder: Path) -> str:
    """The way from a folder to a file. A link to a file keeps its own name, which is the run's."""
    place = Path(os.path.realpath(path.parent), path.name)
    try:
        return Path(os.path.relpath(place, os.path.realpath(folder))).as_posix()
    except ValueError:  # it is on another drive
        return str(place)
