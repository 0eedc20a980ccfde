"""The values that go to the plot process and come back from it. This module does not load Matplotlib."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import heavy_peaks
from o18jax.data.tables import Table, take_rows

_MOST_SPECTRA = 20_000
_COLUMNS = ("status", "ratio", "incorporation", "light", "heavy")


class DrawnPlot(NamedTuple):
    title: str
    caption: str
    png: str  # in base 64


Pictures = dict[str, DrawnPlot]  # by the plot's name


class Plotted(NamedTuple):
    """The small part of a job's results that its plots need."""

    ions: Table
    peaks: Table  # `height` and `mz_error` of monoisotopic peaks, in an even sample of the spectra
    calibration: Mapping[str, Calibration]
    tables: Mapping[str, Table]  # proteins; of a cohort also runs and comparisons
    oxidation: bool  # whether the label measures oxidised shares
    exchanging: bool  # whether the label has sites that exchange with the water

    @classmethod
    def of(cls, estimates: IonEstimates, tables: Mapping[str, Table]) -> Self:
        label, spectra, peaks = estimates.settings.labelling, estimates.clusters.spectra, {}
        ions = {name: estimates[name] for name in (*_COLUMNS, "oxidised") if name in estimates}
        if "mz_error" in spectra.rows:
            some = np.arange(0, spectra.offsets[-1], spectra.offsets[-1] // _MOST_SPECTRA + 1)
            heavy = heavy_peaks(estimates.clusters.ions, label)[spectra.owners[some]]
            cells = some[:, None], np.column_stack([0 * heavy, heavy])
            peaks = {name: spectra.rows[name][cells] for name in ("height", "mz_error")}
            peaks = take_rows(peaks, np.isfinite(peaks["mz_error"]))
        tables = {name: table for name, table in tables.items() if name != "peptides"}
        return cls(ions, peaks, estimates.calibration, tables, label.oxidation, label.exchanging > 0)
