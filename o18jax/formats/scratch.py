"""Files that one step of a cohort leaves for the next. They can be made again, so no version is promised."""

import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

from o18jax.data.run import Run
from o18jax.data.tables import Ragged, Table, offsets_from, text_column
from o18jax.formats.files import staged
from o18jax.formats.hdf5 import Store


def write_tables(path: Path, tables: Mapping[str, Table]) -> None:
    with staged(path.parent) as stage, stage(path.name).open("w+b") as raw, h5py.File(raw, "w") as file:
        for name, table in tables.items():
            Store(file).append(name, table)


def read_tables(path: Path) -> dict[str, Table] | None:
    """None if the file is missing or damaged."""
    try:
        with h5py.File(path, locking=False) as file:
            return {name: Store(file).table(name) for name in file}
    except (OSError, KeyError, ValueError):
        return None


def write_run(path: Path, run: Run) -> None:
    sets = np.zeros(len(run), int) if run.window_set is None else run.window_set
    spectra = {"count": run.peaks.counts, "time": run.time, "polarity": run.polarity, "voltage": run.voltage}
    windows = {"json": text_column([json.dumps(run.window_sets)])}
    write_tables(
        path, {"peaks": run.peaks.rows, "spectra": spectra | {"window_set": sets}, "windows": windows}
    )


def read_run(path: Path, name: str) -> Run | None:
    """Without what places identifications in it."""
    if not (tables := read_tables(path)):
        return None
    spectra, sets = tables["spectra"], json.loads(tables["windows"]["json"][0])
    peaks = Ragged(offsets_from(spectra["count"]), tables["peaks"])
    run = Run(name, peaks, spectra["time"], spectra["polarity"], spectra["voltage"])
    return replace(
        run, window_sets=tuple(tuple(map(tuple, own)) for own in sets), window_set=spectra["window_set"]
    )
