"""Counts in how many of a cohort's samples each identified ion has a ratio."""

from collections import Counter

import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Table


class Completeness:
    def __init__(self) -> None:
        self._samples = {column: Counter[tuple[str, int]]() for column in ("identified", "with_transfers")}

    def add(self, ions: Table) -> None:
        """Counts the ions of one sample, each sequence and charge once. Of two ratios, one is enough."""
        ok = (ions["status"] == Status.OK) | (ions.get("medium_status", "") == Status.OK)
        ok &= ions["sequence"] != ""
        identified = ok & (ions.get("identified", "") != "transferred")
        for counts, rows in zip(self._samples.values(), (identified, ok), strict=True):
            counts.update(set(zip(ions["sequence"][rows], ions["charge"][rows].tolist(), strict=True)))

    def table(self, samples: int) -> Table:
        """For each n up to `samples`, the number of ions that are `ok` in at least n samples."""
        table = {"samples": np.arange(1, samples + 1)}
        for column, counts in self._samples.items():
            in_exactly = np.bincount(list(counts.values()), minlength=samples + 1)[1:]
            table[column] = in_exactly[::-1].cumsum()[::-1]
        return table
