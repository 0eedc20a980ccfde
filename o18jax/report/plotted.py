"""The small part of a job's results that its plots need, so that another process can be sent it."""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.estimates import Estimates
from o18jax.data.tables import Table, take_rows

_MOST_SPECTRA = 20_000


class Plotted(NamedTuple):
    ions: Table
    peaks: Table  # `height` and `mz_error` of monoisotopic peaks, in an even sample of the spectra
    calibration: Mapping[str, Calibration]
    tables: Mapping[str, Table]  # proteins; of a cohort also runs and comparisons

    @classmethod
    def of(cls, estimates: Estimates, tables: Mapping[str, Table]) -> Self:
        ions = {name: estimates[name] for name in ("status", "ratio", "incorporation", "light", "heavy")}
        rows, peaks = estimates.clusters.spectra.rows, {}
        if "mz_error" in rows:
            some = slice(None, None, len(rows["height"]) // _MOST_SPECTRA + 1)
            peaks = {name: rows[name][some, [0, 4]] for name in ("height", "mz_error")}
            peaks = take_rows(peaks, np.isfinite(peaks["mz_error"]))
        return cls(ions, peaks, estimates.calibration, tables)
