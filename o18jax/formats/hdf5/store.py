"""A file of clusters or of results, which is written and read in parts."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters, common_label, merge_provenance
from o18jax.data.estimates import IonEstimates
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Ragged, Table, expand_ranges, offsets_from
from o18jax.formats.hdf5.attributes import write_text_attributes
from o18jax.formats.hdf5.calibrations import write_calibrations
from o18jax.formats.hdf5.checksums import create_file
from o18jax.formats.hdf5.layout import FORMAT_VERSION, ION_KEY
from o18jax.formats.hdf5.tables import ALL_ROWS, Rows, TableFile

_PACKAGES = ("o18jax", "jax", "numpy", "scipy", "pyopenms", "blackjax", "h5py")


class Store(TableFile):
    """An open file of clusters or results. Its attributes are kept in memory until it is closed."""

    def __init__(self, file: h5py.File, path: Path) -> None:
        super().__init__(file, path)
        self.format_version = FORMAT_VERSION
        self.provenance: dict[str, Any] = {}
        self._label: str | None = None
        self._settings: FitSettings | None = None
        self._calibration: dict[str, Calibration] = {}

    @property
    def label(self) -> str:
        return self._label or FitSettings.label  # format 1 has only the default

    @property
    def calibration(self) -> dict[str, Calibration]:
        return self._calibration

    @property
    def version(self) -> str:
        """The version of the o18jax that made the file."""
        return version("o18jax")

    def settings(self) -> FitSettings:
        if self._settings is None:
            raise ValueError("this store holds no fit")
        return self._settings

    def append_estimates(self, estimates: IonEstimates) -> None:
        self.append_clusters(estimates.clusters)
        self.append_fit(estimates)

    def append_clusters(self, clusters: Clusters) -> None:
        self._label = common_label([self._label or clusters.label, clusters.label])
        self.append("clusters/ions", clusters.ions)
        for name, ragged in (("spectra", clusters.spectra), ("elution", clusters.elution)):
            starts = self.rows(f"clusters/{name}") + ragged.offsets[:-1]
            self.append(f"clusters/{name}_index", {"start": starts, "count": ragged.counts})
            self.append(f"clusters/{name}", ragged.rows)
        self.provenance = merge_provenance([self.provenance, clusters.provenance])

    def append_fit(self, estimates: IonEstimates) -> None:
        """Appends estimates without their clusters."""
        key = {ION_KEY: estimates[ION_KEY]}
        self.append("ions", estimates.ions)
        self.append("details", estimates.details and estimates.details | key)
        self.append("spectrum_fits", estimates.spectrum_fits)
        self.append("likelihood", estimates.likelihood._asdict() | key)
        if estimates.medium_likelihood:
            self.append("medium_likelihood", estimates.medium_likelihood._asdict() | key)
        self._settings = estimates.settings
        for run, calibration in estimates.calibration.items():
            self._calibration.setdefault(run, calibration)

    def described_ions(self, rows: slice = ALL_ROWS, columns: tuple[str, ...] | None = None) -> Table:
        """Rows of `clusters/ions`, which describes each ion as it was before any fit."""
        return self.table("clusters/ions", rows, columns)

    def clusters(self, rows: slice = ALL_ROWS) -> Clusters:
        ions, spectra = self.described_ions(rows), self._ragged("clusters/spectra", rows)
        has_elution = bool(self.columns("clusters/elution"))
        elution = self._ragged("clusters/elution", rows) if has_elution else Ragged.empty(len(spectra.counts))
        return Clusters(ions, spectra, elution, self.provenance, self.label)

    def estimates(self, rows: slice = ALL_ROWS) -> IonEstimates:
        details = tuple(name for name in self.columns("details") if name != ION_KEY)
        return IonEstimates(
            self.table("ions", rows),
            self.clusters(rows),
            self.settings(),
            self.likelihood(rows),
            self.table("details", rows, details) if details else {},
            self.table("spectrum_fits", self._owned_rows("clusters/spectra", rows)[1]),
            self.calibration,
            self.medium_likelihood(rows),
        )

    def medium_likelihood(self, rows: slice = ALL_ROWS) -> RatioLikelihood | None:
        """The likelihood of the medium channel's ratio, or None if the label has two channels."""
        if not self.columns("medium_likelihood"):
            return None
        return RatioLikelihood(**self.table("medium_likelihood", rows, RatioLikelihood._fields))

    def likelihood(self, rows: slice = ALL_ROWS) -> RatioLikelihood:
        if not self.columns("likelihood"):  # format 1 has only the intervals
            return RatioLikelihood.from_table(self.table("ions", rows))
        return RatioLikelihood(**self.table("likelihood", rows, RatioLikelihood._fields))

    def _ragged(self, name: str, clusters: slice) -> Ragged:
        offsets, rows = self._owned_rows(name, clusters)
        return Ragged(offsets, self.table(name, rows))

    def _owned_rows(self, name: str, clusters: slice) -> tuple[Column, Rows]:
        """The rows of a table that belong to these clusters, and each cluster's offset among those rows."""
        index = self.table(f"{name}_index", clusters, ("start", "count"))
        offsets, first = offsets_from(index["count"]), int(index["start"][:1].sum())
        if np.array_equal(index["start"], first + offsets[:-1]):
            return offsets, slice(first, first + int(offsets[-1]))
        return offsets, expand_ranges(index["start"], index["count"])

    def _write_description(self, kind: str) -> None:
        texts = {
            "format": f"o18jax {kind}",
            "label": self.label,
            "versions": _as_json({package: version(package) for package in _PACKAGES}),
            "provenance": _as_json(self.provenance),
        }
        self.file.attrs["format_version"] = FORMAT_VERSION
        if self._settings:
            texts["settings"], self.file.attrs["seed"] = _as_json(asdict(self._settings)), self._settings.seed
            write_calibrations(self.file, self._calibration)
        write_text_attributes(self.file, texts)


@contextmanager
def create_store(path: Path, kind: str) -> Iterator[Store]:
    """Creates a file of `clusters` or of `results`. It is valid only if the block ends without error."""
    with path.open("w+b") as raw, create_file(raw) as file:
        store = Store(file, path)
        yield store
        store._write_description(kind)


def _as_json(value: object) -> str:
    return json.dumps(value, default=lambda item: item.tolist())
