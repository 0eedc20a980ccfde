"""Shows what o18jax runs on, and holds each GPU's results and times against the CPU's."""

import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import numpy as np

from o18jax.data.clusters import Clusters
from o18jax.data.identifications import Identifications
from o18jax.data.settings import ExtractSettings, FitSettings, check_choice
from o18jax.data.tables import Column, text_column
from o18jax.engine.devices import Devices, NoDeviceError, find_devices, start_failure
from o18jax.executor import usable_cores
from o18jax.extraction import extract_run
from o18jax.formats.spectra.dotnet import dotnet_root
from o18jax.model_table import MODELS, USUAL_MODELS
from o18jax.progress import announce, unwatched
from o18jax.simulation.instrument import Instrument
from o18jax.simulation.mixture import Mixture
from o18jax.simulation.runs import simulate_run
from o18jax.workflow.fitting import fit_with

_PACKAGES = ("o18jax", "jax", "jaxlib", "numpy", "scipy", "h5py", "pyarrow", "pyopenms")
_ROUNDING, _SAMPLING = 1e-4, 0.05  # log2: how far two devices may be apart, without random draws and with
# log2: the median error against the truth. The classic models know nothing of interference, and reach 0.2.
_MOST_ERROR = 0.3


class Check(NamedTuple):
    name: str
    work: Callable[[str], Column]  # on a device, giving log2 ratios
    truth: Column
    apart: float = _ROUNDING


def doctor_job(models: list[str]) -> tuple[list[str], bool]:
    """The lines that `o18jax doctor` prints, and whether all its checks passed."""
    for model in models:
        check_choice("model", model, MODELS)
    gpus, why_none = _gpus()
    lines = [
        f"Python {platform.python_version()} on {platform.platform()}",
        ", ".join(f"{package} {version(package)}" for package in _PACKAGES),
        f"Thermo files: {f'.NET is in {root}' if (root := dotnet_root()) else 'no .NET runtime was found'}",
        f"CPU: {usable_cores()} cores in use",
        *(f"GPU {gpu.id}: {gpu.device_kind}" for gpu in gpus),
    ]
    if not gpus:
        lines.append(f"GPU: {why_none}")
    results = [
        compare(check, ["cpu", *["gpu"] * bool(gpus)]) for check in _checks(models or list(USUAL_MODELS))
    ]
    well = all(sound for _, sound in results) and not start_failure()
    verdict = (
        "All is well."
        if well
        else "Something is wrong. Use --device cpu if only the GPU fails, and report this output."
    )
    return [*lines, *(line for line, _ in results), verdict], well


def _gpus() -> tuple[Devices, str]:
    """The GPUs, and the reason if there are none."""
    try:
        return find_devices("gpu"), ""
    except NoDeviceError as error:
        return (), str(error)


def _checks(models: list[str]) -> Iterator[Check]:
    run, listed, truth = simulate_run(Mixture(ions=1200, identified=0.5, minutes=4), Instrument(), 0)
    count, true = len(listed["rt"]), dict(zip(truth["sequence"], np.log2(truth["ratio"]), strict=True))
    unknown = {"mass": np.full(count, np.nan), "scan": np.full(count, -1), "index": np.full(count, -1)}
    ids = Identifications(listed | unknown | {"run": text_column([""] * count)})

    def log2_ratios(clusters: Clusters, model: str, device: str) -> Column:
        ions = fit_with(clusters, FitSettings(model=model, purity=Mixture.purity, device=device)).ions
        return np.asarray(np.log2(np.where(ions["status"] == "ok", ions["ratio"], np.nan)))

    def extracted(device: str) -> Clusters:
        return extract_run(run, ids, ExtractSettings(device=device))

    clusters = extracted("cpu")
    expected = np.array([true[sequence] for sequence in clusters["sequence"]])
    yield Check(
        f"The joint fit of {count:,} ions",
        lambda device: log2_ratios(extracted(device), "bilinear", "cpu"),
        expected,
    )
    for model in models:
        rows = np.arange(MODELS[model].check_clusters) % len(clusters)
        work = partial(log2_ratios, clusters.take(rows), model)
        apart = _SAMPLING if MODELS[model].sampled else _ROUNDING
        yield Check(f"{model}, {len(rows):,} clusters", work, expected[rows], apart)


def compare(check: Check, devices: list[str]) -> tuple[str, bool]:
    """Runs a check on each device. Returns a line on it, and whether it passed.

    The first device is held against the truth, and the others against the first. Each is timed on its second
    call, when all is compiled.
    """
    announce(check.name)
    parts, sound, standard = [], True, None
    for device in devices:
        try:
            with unwatched():
                check.work(device)
                start = time.perf_counter()
                found = check.work(device)
        except Exception as error:  # whatever a driver raises is the finding
            return f"{check.name}: FAILED on the {device.upper()} ({error!r})", False
        seconds = time.perf_counter() - start
        if standard is None:
            standard = found
            distance, most, against = _distance(found, check.truth, 0.5), _MOST_ERROR, "the truth"
        else:
            distance, most, against = _distance(found, standard, 0.95), check.apart, "the CPU"
        sound &= distance <= most
        verdict = "" if distance <= most else " (WRONG)"
        parts.append(f"{device.upper()} {seconds:.2f} s, {distance:.2g} log2 from {against}{verdict}")
    return f"{check.name}: {'; '.join(parts)}", sound


def _distance(found: Column, other: Column, level: float) -> float:
    """A quantile of the distances between two sets of log ratios. One that a set lacks is infinitely far."""
    if found.shape != other.shape or not (either := np.isfinite(found) | np.isfinite(other)).any():
        return np.inf
    distances = np.nan_to_num(np.abs(found - other)[either], nan=np.inf, posinf=np.inf)
    return float(np.quantile(distances, level, method="lower"))
