"""What was learnt about each run, in the groups calibration/0, calibration/1 and so on."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.errors import InputError
from o18jax.formats.hdf5.attributes import read_attribute, write_text_attributes
from o18jax.formats.hdf5.checksums import write_small_array
from o18jax.formats.hdf5.errors import damage_reported

_DEFAULTS = {name: np.asarray(value) for name, value in vars(Calibration()).items() if name != "defaults"}
_FREE_AXES = {
    "prior": (1,),
    "terminus_weights": (0, 1),
    "trace_error": (0,),
    "exchange": (0,),
}  # axes of any length


def write_calibrations(file: h5py.File, calibrations: Mapping[str, Calibration]) -> None:
    groups = file.create_group("calibration")
    for number, (run, calibration) in enumerate(calibrations.items()):
        group, values = groups.create_group(str(number)), asdict(calibration)
        write_text_attributes(group, {"run": run, "defaults": " ".join(values.pop("defaults"))})
        for name, value in values.items():
            write_small_array(group, name, value)


def read_calibrations(file: h5py.File, path: Path) -> dict[str, Calibration]:
    """The calibrations by run. A figure that the file lacks has its default."""
    with damage_reported(path, "calibration"):
        if "calibration" not in file:
            return {}
        names = sorted(file["calibration"], key=lambda number: (len(number), number))
    return dict(_read_run(file, f"calibration/{name}", path) for name in names)


def _read_run(file: h5py.File, place: str, path: Path) -> tuple[str, Calibration]:
    with damage_reported(path, place):
        group = file[place]
        stored = {name: np.asarray(group[name][()]) for name in _DEFAULTS if name in group}
    run, defaults = (read_attribute(group, name, path) for name in ("run", "defaults"))
    if run is None:
        raise InputError(f"{path}: {place} lacks the attribute run. Put it back, or fit the file again.")
    values: dict[str, Any] = {}
    for name, array in stored.items():
        default = _DEFAULTS[name]
        array = array if default.ndim else array.squeeze()
        axes = [axis for axis in range(default.ndim) if axis not in _FREE_AXES.get(name, ())]
        fits = array.ndim == default.ndim and all(array.shape[axis] == default.shape[axis] for axis in axes)
        if array.dtype.kind not in "iuf" or not fits:
            raise InputError(f"{path}: {place}/{name} has the wrong type or shape. Fit the file again.")
        values[name] = array.astype(default.dtype)[()]
    if "trace_error" in values:  # format 1 has only the first terms
        known = values["trace_error"]
        values["trace_error"] = np.r_[known, _DEFAULTS["trace_error"][len(known) :]]
    return str(run), Calibration(**values, defaults=tuple(str(defaults or "").split()))
