"""Files that one step of a cohort leaves for the next. They can be remade, so their layout may change."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from o18jax.data.errors import InputError
from o18jax.data.run import Run
from o18jax.data.tables import Ragged, Table, offsets_from, text_column
from o18jax.formats.hdf5.checksums import create_file
from o18jax.formats.hdf5.columns import LONG_TEXT
from o18jax.formats.hdf5.errors import damage_reported
from o18jax.formats.hdf5.opening import open_file
from o18jax.formats.hdf5.tables import TableFile


def write_tables(path: Path, tables: Mapping[str, Table]) -> None:
    """Writes tables to an HDF5 file. The write is not atomic, so the caller should give a staging path."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w+b") as raw, create_file(raw) as file:
        for name, table in tables.items():
            TableFile(file, path).append(name, table)
        file.attrs["complete"] = True


def read_tables(path: Path) -> dict[str, Table] | None:
    """The tables of a file, or None if it is missing, damaged, unfinished or without checksums."""
    try:
        with open_file(path) as file:
            with damage_reported(path):
                if "complete" not in file.attrs:
                    return None
                names = [name for name in file if name != LONG_TEXT]
            return {name: TableFile(file, path).table(name) for name in names}
    except InputError:
        return None


def write_run(path: Path, run: Run) -> None:
    sets = np.zeros(len(run), int) if run.window_set is None else run.window_set
    spectra = {"count": run.peaks.counts, "time": run.time, "polarity": run.polarity, "voltage": run.voltage}
    windows = {"json": text_column([json.dumps(run.window_sets)])}
    write_tables(
        path, {"peaks": run.peaks.rows, "spectra": spectra | {"window_set": sets}, "windows": windows}
    )


def read_run(path: Path, name: str) -> Run | None:
    """A stored run without its scan numbers and native ids, or None if the file is missing or unusable."""
    if not (tables := read_tables(path)):
        return None
    spectra, sets = tables["spectra"], json.loads(tables["windows"]["json"][0])
    peaks = Ragged(offsets_from(spectra["count"]), tables["peaks"])
    run = Run(name, peaks, spectra["time"], spectra["polarity"], spectra["voltage"])
    return replace(
        run, window_sets=tuple(tuple(map(tuple, own)) for own in sets), window_set=spectra["window_set"]
    )
