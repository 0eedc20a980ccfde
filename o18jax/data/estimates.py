"""What a model found: one row per cluster, failures too."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from o18jax.chemistry.readout import READOUTS
from o18jax.data.calibration import Calibration
from o18jax.data.clusters import Clusters
from o18jax.data.likelihood import RatioLikelihood
from o18jax.data.settings import FitSettings
from o18jax.data.tables import Column, Table, concatenate_tables, expand_ranges, row_count, take_rows

ION_COLUMNS = ("run", "cluster", "sequence", "charge", "mass", "rt", "protein")
DISCOVERY_COLUMNS = ("species", "alignment")
RATIO_COLUMNS = (
    *("ratio", "ratio_low", "ratio_high", "heavy_fraction", "light", "heavy", "incorporation"),
    *("spectra", "score", "status", "log2_ratio_se", "ln_kl", "nmae"),
)
SHARE_COLUMNS = tuple(name for readout in READOUTS for name in readout.share_columns)
# The columns of a third channel, by the column that says the same of the heavy channel.
MEDIUM_COLUMNS = {
    "heavy": "medium",
    **{name: f"medium_{name}" for name in ("ratio", "ratio_low", "ratio_high", "status", "log2_ratio_se")},
}


@dataclass(frozen=True)
class IonEstimates:
    ions: Table  # the columns of ions.tsv
    clusters: Clusters
    settings: FitSettings
    likelihood: RatioLikelihood  # of each ion's heavy fraction
    details: Table = field(default_factory=dict)  # arrays per cluster that do not fit in a column
    spectrum_fits: Table = field(default_factory=dict)  # one row per row of `clusters.spectra`
    calibration: dict[str, Calibration] = field(default_factory=dict)  # what was learnt, by run
    medium_likelihood: RatioLikelihood | None = None  # of medium / (light + medium), with three channels

    @staticmethod
    def concatenate(parts: Sequence["IonEstimates"]) -> "IonEstimates":
        if len(parts) == 1:
            return parts[0]
        mediums = [part.medium_likelihood for part in parts if part.medium_likelihood is not None]
        return IonEstimates(
            concatenate_tables([part.ions for part in parts]),
            Clusters.concatenate([part.clusters for part in parts]),
            parts[0].settings,
            RatioLikelihood.concatenate([part.likelihood for part in parts]),
            concatenate_tables([part.details for part in parts]),
            concatenate_tables([part.spectrum_fits for part in parts]),
            {run: learnt for part in parts for run, learnt in part.calibration.items()},
            RatioLikelihood.concatenate(mediums) if mediums else None,
        )

    def take(self, rows: Column) -> "IonEstimates":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        spectra = self.clusters.spectra
        return IonEstimates(
            take_rows(self.ions, rows),
            self.clusters.take(rows),
            self.settings,
            self.likelihood.take(rows),
            take_rows(self.details, rows),
            take_rows(self.spectrum_fits, expand_ranges(spectra.offsets[rows], spectra.counts[rows])),
            self.calibration,
            self.medium_likelihood and self.medium_likelihood.take(rows),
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
