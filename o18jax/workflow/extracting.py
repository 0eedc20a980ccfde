"""From files of spectra and identifications to clusters."""

import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from o18jax.data.clusters import Clusters
from o18jax.data.errors import InputError
from o18jax.data.identifications import Identifications
from o18jax.data.run import Run
from o18jax.data.settings import ExtractSettings, check_purity_given, settings_from
from o18jax.data.tables import Table
from o18jax.formats.files import PathLike, run_name
from o18jax.formats.spectra.guard import kind_of
from o18jax.progress import announce
from o18jax.workflow.reading import reading

# The numerical modules are imported inside the functions, while the spectra are already being read.


List = PathLike | Identifications  # of identifications: a file, or one that was already read


def extract(
    runs: PathLike | Sequence[PathLike], ids: List | Sequence[List] | None = None, **flags: Any
) -> Clusters:
    """The isotope clusters of one or more runs: of the identified ions, or without `ids` of all found.

    The keywords are the flags of `o18jax extract`, as `replicates=True` or `boundaries=False`.
    """
    [settings] = settings_from(flags, ExtractSettings)
    clusters = Clusters.concatenate(list(extract_each(as_paths(runs), as_lists(ids), settings)))
    raise_warnings(clusters.provenance["notes"])
    return clusters


def as_paths(runs: PathLike | Sequence[PathLike]) -> list[Path]:
    return [Path(runs)] if isinstance(runs, str | os.PathLike) else [Path(run) for run in runs]


def as_lists(ids: List | Sequence[List] | None) -> list[List]:
    return [] if ids is None else [ids] if isinstance(ids, str | os.PathLike | Identifications) else list(ids)


def raise_warnings(notes: Sequence[str]) -> None:
    """A script shows no notes."""
    for note in notes:
        if note.startswith("Warning: "):
            warnings.warn(note.removeprefix("Warning: "), stacklevel=3)


def read_identifications(path: PathLike, *, max_q: float | None = None) -> Identifications:
    """The accepted matches of a search result in any supported format, without the C-terminal label."""
    return _identifications(path, ExtractSettings(max_q=max_q))


def find_clusters(
    mz: ArrayLike,
    intensity: ArrayLike,
    *,
    purity: float | None = None,
    tolerance: float | None = None,
    vary_sulphur: bool = False,
    device: str = "auto",
    label: str = ExtractSettings.label,
) -> Table:
    """The 18O clusters of one centroided spectrum in positive mode, as a dict of columns (RAAMS)."""
    from o18jax.extraction.discovery.search import clusters_in_spectrum
    from o18jax.models.table import check_device

    settings = ExtractSettings(
        purity=purity, tolerance=tolerance, vary_sulphur=vary_sulphur, device=device, label=label
    )
    check_device(device)
    mz, height = np.asarray(mz, float), np.asarray(intensity, float)
    if mz.ndim != 1 or mz.shape != height.shape or not (np.isfinite(height) & (mz > 0) & (mz < 1e5)).all():
        raise InputError(
            "mz and intensity must be two equally long lists of finite numbers, with m/z from 0 to 100,000."
        )
    order = np.flatnonzero(height > 0)[np.argsort(mz[height > 0], kind="stable")]
    return clusters_in_spectrum(mz[order], height[order], settings)


def extract_each(
    paths: Sequence[Path],
    ids: Sequence[List],
    settings: ExtractSettings,
    *,
    other_runs: Sequence[str] = (),
    seeing: Callable[[Run], None] = lambda _: None,
    meanwhile: Callable[[], object] = lambda: None,
) -> Iterator[Clusters]:
    """One run at a time, or all spots at once. `ids` may serve `other_runs` too.

    `seeing` is shown each run as it was read. `meanwhile` is called while the first is, once JAX is loaded.
    """
    _check_runs(paths, settings)
    if not ids or settings.discover:
        check_purity_given(settings.labelling, settings.purity)
    lists, by_run = list[Identifications](), dict[str, Identifications]()
    for group in [paths] if settings.replicates else [[path] for path in paths]:
        announce(f"Reading {group[0].name}")
        with reading(group, settings.replicates) as wait:
            lists = lists or [_identifications(given, settings) for given in ids]
            from o18jax.extraction.chromatography import extract_run
            from o18jax.extraction.identified import other_label_warning
            from o18jax.workflow.lists import matches_by_run

            if group[0] is paths[0]:
                meanwhile()
            own = None
            if lists and settings.replicates:
                own = Identifications.concatenate(lists)
            elif lists:
                by_run = by_run or matches_by_run(lists, list(map(run_name, paths)), other_runs)
                own = by_run[run_name(group[0])]
            notes = [] if own is None else [*other_label_warning(own, settings.labelling), *own.notes]
            runs = wait()
        seeing(runs[0])
        if settings.replicates:
            from o18jax.extraction.spots.extract import extract_spots

            clusters = extract_spots(runs, own, settings)
        else:
            clusters = extract_run(runs.pop(), own, settings)
        inputs = [path.name for path in group] + [given.source for given in lists]
        extra = {
            "inputs": inputs,
            "extraction": asdict(settings),
            "notes": notes + clusters.provenance["notes"],
        }
        yield replace(clusters, provenance=clusters.provenance | extra)


def _check_runs(paths: Sequence[Path], settings: ExtractSettings) -> None:
    if not paths:
        raise InputError("no run was given. Name at least one mzML or mzXML file.")
    names: dict[object, Path] = {}
    for path in paths:
        if kind_of(path) == "text" and not settings.replicates:
            raise InputError(
                f"{path}: two-column text is one spectrum without a time. "
                "If it is a MALDI spot, add --replicates."
            )
        key = path.resolve() if settings.replicates else run_name(path)
        if key in names:
            raise InputError(
                f"{path}: it has the same name as {names[key]}, so their rows could not be told apart. "
                "Rename or drop one."
            )
        names[key] = path


def _identifications(ids: List, settings: ExtractSettings) -> Identifications:
    from o18jax.formats.ids import detect

    if isinstance(ids, Identifications):
        return ids
    return detect.read_identifications(Path(ids), settings.max_q, 1 if settings.replicates else None)
