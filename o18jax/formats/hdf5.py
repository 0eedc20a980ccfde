"""Clusters and results in HDF5: plain, chunked datasets that grow, and can be read in parts.

docs/outputs.md gives the layout. A change to it needs a new version, and a fixture of the old one.
"""

import json
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, fields
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters, common_label, merge_provenance
from o18jax.data.errors import InputError
from o18jax.data.estimates import Estimates
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Ragged, Table, row_count, take_rows
from o18jax.formats.files import flushing, head_of
from o18jax.formats.hdf5_chunks import descriptor_of
from o18jax.formats.hdf5_columns import StoredColumn, encoded
from o18jax.formats.limits import FREE_BYTES, MAX_EXPANSION

FORMAT_VERSION = 2
_PACKAGES = ("o18jax", "jax", "numpy", "scipy", "pyopenms", "blackjax", "h5py")
_ALL = slice(None)


def is_hdf5(path: Path) -> bool:
    return head_of(path, 8) == b"\x89HDF\r\n\x1a\n"


class Store:
    """An open file of either kind."""

    def __init__(self, file: h5py.File, descriptor: int | None = None) -> None:
        """With the file's `descriptor`, it is read past h5py."""
        self.file, self._descriptor = file, descriptor
        self._unflushed: set[str] = set()
        self.provenance: dict[str, Any] = json.loads(file.attrs.get("provenance", "{}"))
        self.calibrated: set[str] = set()
        self._whole: dict[str, Table] = {}  # what was written in one part, as in most jobs, is not read back
        self._opened: dict[str, dict[str, StoredColumn]] = {}

    def close(self) -> None:
        """The descriptor may soon be another file's."""
        self._descriptor = None
        self._opened.clear()

    @property
    def label(self) -> str:
        return str(self.file.attrs.get("label", FitSettings.label))  # format 1 has only the default

    def rows(self, group: str) -> int:
        return int(self.file[group].attrs["rows"]) if group in self.file else 0

    def append(self, name: str, table: Table) -> None:
        """What a part lacks, a column or some of a column's width, is unknown."""
        before = self.rows(name)
        if (group := self.file.get(name)) is None:
            group, self._whole[name] = self.file.create_group(name, track_order=True), table
        else:
            self._whole.pop(name, None)
        self._unflushed.add(name)
        count, stored = before + row_count(table), self._columns(name)
        group.attrs.modify("rows", count)
        for column, values in zip(table, map(encoded, table.values()), strict=True):
            if column not in stored:
                stored[column] = StoredColumn.create(group, column, values, self._descriptor)
            stored[column].append(values, before)
        for column in stored.keys() - table.keys():
            stored[column].lengthen(count)

    def table(self, name: str, rows: slice = _ALL, columns: tuple[str, ...] | None = None) -> Table:
        if (whole := self._whole.get(name)) is not None:
            return take_rows({column: whole[column] for column in columns or whole if column in whole}, rows)
        if name in self._unflushed:
            self.file.flush()
            self._unflushed.discard(name)
        stored = self._columns(name)
        return {column: stored[column].read(rows) for column in columns or stored if column in stored}

    def _columns(self, name: str) -> dict[str, StoredColumn]:
        """Finding a dataset takes longer than reading a thousand rows of it."""
        if name not in self._opened and (group := self.file.get(name)) is not None:
            self._opened[name] = {column: StoredColumn(group, column, self._descriptor) for column in group}
        return self._opened.get(name, {})

    def append_clusters(self, clusters: Clusters) -> None:
        self.file.attrs["label"] = common_label(
            [self.file.attrs.get("label", clusters.label), clusters.label]
        )
        self.append("clusters/ions", clusters.ions)
        for name, ragged in (("spectra", clusters.spectra), ("elution", clusters.elution)):
            starts = self.rows(f"clusters/{name}") + ragged.offsets[:-1]
            self.append(f"clusters/{name}_index", {"start": starts, "count": ragged.counts})
            self.append(f"clusters/{name}", ragged.rows)
        self.provenance = merge_provenance([self.provenance, clusters.provenance])

    def clusters(self, rows: slice = _ALL) -> Clusters:
        parts = []
        for name in ("spectra", "elution"):
            offsets, span = self._span(name, rows)
            parts.append(Ragged(offsets, self.table(f"clusters/{name}", span)))
            if row_count(parts[-1].rows) != offsets[-1]:
                raise ValueError(f"the index of {name} does not match its rows")
        return Clusters(self.described_ions(rows), parts[0], parts[1], self.provenance, self.label)

    def described_ions(self, rows: slice = _ALL, columns: tuple[str, ...] | None = None) -> Table:
        """Those of the clusters."""
        ions = self.table("clusters/ions", rows, columns)
        if self.file.attrs["format_version"] == 1:
            count = row_count(ions)
            ions |= {name: np.zeros(count, bool) for name in ("deamidated", "odd_isotopes", "contaminant")}
            ions |= {"one_step_sites": np.zeros(count, int), "identified": np.full(count, "", object)}
        return ions

    def append_estimates(self, estimates: Estimates) -> None:
        self.append_clusters(estimates.clusters)
        self.append_fit(estimates)

    def append_fit(self, estimates: Estimates) -> None:
        """All but their clusters."""
        for name in ("ions", "details", "spectrum_fits"):
            self.append(name, getattr(estimates, name))
        self.append("likelihood", estimates.likelihood._asdict())
        self.file.attrs["settings"] = _as_json(asdict(estimates.settings))
        self.file.attrs["seed"] = estimates.settings.seed
        learnt = self.file.require_group("calibration")
        for run, calibration in estimates.calibration.items():
            if run not in self.calibrated:
                group = learnt.create_group(str(len(learnt)))
                self.calibrated.add(run)
                group.attrs["run"], group.attrs["defaults"] = run, " ".join(calibration.defaults)
                group.update(
                    {name: value for name, value in asdict(calibration).items() if name != "defaults"}
                )

    def estimates(self, rows: slice = _ALL) -> Estimates:
        spectrum_fits = self.table("spectrum_fits", self._span("spectra", rows)[1])
        ions, details = self.table("ions", rows), self.table("details", rows)
        clusters, likelihood = self.clusters(rows), self.likelihood(rows)
        return Estimates(
            ions, clusters, self.settings(), likelihood, details, spectrum_fits, self.calibration
        )

    def likelihood(self, rows: slice = _ALL) -> RatioLikelihood:
        if self.file.attrs["format_version"] == 1:  # it kept only the intervals
            return RatioLikelihood.from_table(self.table("ions", rows))
        return RatioLikelihood(**self.table("likelihood", rows))

    def settings(self) -> FitSettings:
        return FitSettings(**json.loads(self.file.attrs["settings"]))

    @cached_property
    def calibration(self) -> dict[str, Calibration]:
        found, groups = {}, self.file["calibration"]
        for group in (groups[str(number)] for number in range(len(groups))):
            values = {
                field.name: group[field.name][()] for field in fields(Calibration) if field.name in group
            }
            # Format 1 has only the first terms.
            values["trace_error"] = np.r_[
                values["trace_error"], Calibration().trace_error[len(values["trace_error"]) :]
            ]
            found[group.attrs["run"]] = Calibration(**values, defaults=tuple(group.attrs["defaults"].split()))
        return found

    def _span(self, name: str, rows: slice) -> tuple[Column, slice]:
        index = self.table(f"clusters/{name}_index", rows)
        offsets, first = np.concatenate([[0], np.cumsum(index["count"])]), int(index["start"][:1].sum())
        return offsets, slice(first, first + int(offsets[-1]))


@contextmanager
def create_store(path: Path, kind: str) -> Iterator[Store]:
    # Through a Python file, a full disk is a plain OSError; HDF5's own driver may abort the process.
    with path.open("w+b") as raw, flushing(raw), h5py.File(raw, "w", rdcc_nbytes=0) as file:
        file.attrs["format"], file.attrs["format_version"] = f"o18jax {kind}", FORMAT_VERSION
        file.attrs["versions"] = _as_json({package: version(package) for package in _PACKAGES})
        store = Store(file, raw.fileno())
        with closing(store):
            yield store
        file.attrs["provenance"] = _as_json(store.provenance)


@contextmanager
def open_store(path: Path, kind: str) -> Iterator[Store]:
    """A file of results holds its clusters too, so it serves as either kind."""
    if not is_hdf5(path):
        raise InputError(f"{path}: this is not an HDF5 file. Give the {kind}.h5 that o18jax wrote.")
    try:
        file = h5py.File(path, locking=False)
    except OSError:
        raise InputError(f"{path}: the HDF5 file is truncated or damaged. Copy or make it again.") from None
    with file:
        written = str(file.attrs.get("format"))
        if written not in (f"o18jax {kind}", "o18jax results"):
            advice = (
                "Run `o18jax fit` on it first."
                if written == "o18jax clusters"
                else f"Give a {kind}.h5 that o18jax wrote."
            )
            raise InputError(f"{path}: this HDF5 file holds no o18jax {kind}. {advice}")
        with _damage_reported(path):
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path}: its format version, {file.attrs['format_version']}, "
                    "is newer than this o18jax reads. Upgrade o18jax."
                )
            _check_contents(file, path)
            store = _CheckedStore(file, descriptor_of(file))
        with closing(store):
            yield store


class _CheckedStore(Store):
    def clusters(self, rows: slice = _ALL) -> Clusters:
        with _damage_reported(Path(self.file.filename)):
            return super().clusters(rows)

    def estimates(self, rows: slice = _ALL) -> Estimates:
        with _damage_reported(Path(self.file.filename)):
            return super().estimates(rows)


@contextmanager
def _damage_reported(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: the HDF5 file is damaged ({error}). Copy or make it again.") from None


def _check_contents(file: h5py.File, path: Path) -> None:
    room = FREE_BYTES + MAX_EXPANSION * path.stat().st_size

    def check(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):
            return name
        item = file[name]
        return (
            name
            if isinstance(item, h5py.Dataset) and (item.nbytes > room or item.external or item.is_virtual)
            else None
        )

    if name := file.visititems_links(check):
        raise InputError(
            f"{path}: {name} declares far more data than the file holds, or points outside it. "
            "Make the file again."
        )
    for name in ("ions/formula", "ions/run", "spectra/height"):
        if f"clusters/{name}" not in file:
            raise KeyError(f"no clusters/{name}")


def _as_json(value: object) -> str:
    return json.dumps(value, default=lambda item: item.tolist())
