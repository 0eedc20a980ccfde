"""The values that go to the plot process and come back from it. This module does not load Matplotlib."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import channel_starts
from o18jax.data.tables import Column, Table, take_rows
from o18jax.report.answers import is_unlabelled
from o18jax.report.measurements import Measurements, sample_matrix
from o18jax.report.series import Series, series_of
from o18jax.report.wording import Wording, wording_for

_MOST_SPECTRA = 20_000
_COLUMNS = ("status", "incorporation", "light", "heavy")


class DrawnPlot(NamedTuple):
    title: str
    caption: str
    png: str  # in base 64


Pictures = dict[str, DrawnPlot]  # by the plot's name


class Plotted(NamedTuple):
    """The small part of a job's results that its plots need."""

    words: Wording
    ions: Table  # with the main quantity as `value`
    peaks: Table  # `height` and `mz_error` of monoisotopic peaks, in an even sample of the spectra
    calibration: Mapping[str, Calibration]
    tables: Mapping[str, Table]  # a cohort's runs, comparisons, alignments and completeness
    series: Sequence[Series]
    matrix: Column  # the log2 results [name, series] of a cohort
    exchanging: bool  # whether the label has sites that exchange with the water
    labelled: bool  # whether enough ions show a label for their ratios to mean anything
    comparison: str | None = None  # the one that a volcano plot shows; by default the first

    @classmethod
    def of(cls, estimates: IonEstimates, tables: Mapping[str, Table], levels: Iterable[Measurements]) -> Self:
        """The samples are compared by the one of `levels` that has the most `ok` results."""
        label, spectra, peaks = estimates.settings.labelling, estimates.clusters.spectra, {}
        words = wording_for(estimates.settings)
        ions = {name: estimates[name] for name in _COLUMNS} | {"value": estimates[words.quantity.column]}
        for quantity in words.quantities[1:]:
            ions |= {name: estimates[name] for name in (quantity.column, quantity.status)}
        if "mz_error" in spectra.rows:
            some = np.arange(0, spectra.offsets[-1], spectra.offsets[-1] // _MOST_SPECTRA + 1)
            cells = (some[:, None], channel_starts(estimates.clusters.ions, label)[spectra.owners[some]])
            peaks = {name: spectra.rows[name][cells] for name in ("height", "mz_error")}
            peaks = take_rows(peaks, np.isfinite(peaks["mz_error"]))
        series = series_of(tables.get("runs", {}), words)
        matrices = [sample_matrix(level, words, series) for level in levels] if series else []
        matrix = max(matrices, key=lambda own: np.isfinite(own).sum(), default=np.zeros((0, len(series))))
        labelled = not is_unlabelled(Counter(ions["status"].tolist()))
        return cls(
            words, ions, peaks, estimates.calibration, tables, series, matrix, label.exchanging > 0, labelled
        )
