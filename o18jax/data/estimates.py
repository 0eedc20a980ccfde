"""What a model found: one row per cluster, failures too."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, concatenate_tables, expand_ranges, row_count, take_rows

ION_COLUMNS = ("run", "cluster", "sequence", "charge", "mass", "rt", "protein")
DISCOVERY_COLUMNS = ("species", "alignment")
RATIO_COLUMNS = (
    *("ratio", "ratio_low", "ratio_high", "heavy_fraction", "light", "heavy", "incorporation"),
    *("spectra", "score", "status", "log2_ratio_se", "ln_kl", "nmae"),
)


@dataclass(frozen=True)
class Estimates:
    ions: Table  # the columns of ions.tsv
    clusters: Clusters
    settings: FitSettings
    details: Table = field(default_factory=dict)  # arrays per cluster that do not fit in a column
    spectrum_fits: Table = field(default_factory=dict)  # one row per row of `clusters.spectra`
    calibration: dict[str, Calibration] = field(default_factory=dict)  # what was learnt, by run

    @staticmethod
    def concatenate(parts: Sequence["Estimates"]) -> "Estimates":
        if len(parts) == 1:
            return parts[0]
        tables = {
            name: concatenate_tables([getattr(part, name) for part in parts])
            for name in ("ions", "details", "spectrum_fits")
        }
        calibration = {run: learnt for part in parts for run, learnt in part.calibration.items()}
        clusters = Clusters.concatenate([part.clusters for part in parts])
        return Estimates(clusters=clusters, settings=parts[0].settings, calibration=calibration, **tables)

    def take(self, rows: Column) -> "Estimates":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        spectra = self.clusters.spectra
        spectrum_fits = take_rows(
            self.spectrum_fits, expand_ranges(spectra.offsets[rows], spectra.counts[rows])
        )
        ions, details = take_rows(self.ions, rows), take_rows(self.details, rows)
        return Estimates(
            ions, self.clusters.take(rows), self.settings, details, spectrum_fits, self.calibration
        )

    def __len__(self) -> int:
        return row_count(self.ions)

    def __getitem__(self, column: str) -> Column:
        if column not in self.ions:
            raise KeyError(f"no column {column!r}; there are {', '.join(self.ions)}")
        return self.ions[column]

    def __contains__(self, column: str) -> bool:
        return column in self.ions

    def __repr__(self) -> str:
        return f"<Estimates: {len(self)} ions by {self.settings.model}, {(self['status'] == 'ok').sum()} ok>"
