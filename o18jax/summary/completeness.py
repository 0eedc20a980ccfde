"""In how many of a cohort's samples each identified ion has a ratio."""

from collections import Counter

import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Table, take_rows


class Completeness:
    def __init__(self) -> None:
        self._samples = {
            "identified": Counter[tuple[str, int]](),
            "with_transfers": Counter[tuple[str, int]](),
        }

    def add(self, ions: Table) -> None:
        """Those of one sample."""
        ok = (ions["status"] == Status.OK) & (ions["sequence"] != "")
        own = ok & (ions.get("identified", "") != "transferred")
        for counts, rows in zip(self._samples.values(), (own, ok), strict=True):
            chosen = take_rows({name: ions[name] for name in ("sequence", "charge")}, rows)
            counts.update(set(zip(*(column.tolist() for column in chosen.values()), strict=True)))

    def table(self, samples: int) -> Table:
        """The ions that are ok in at least so many samples."""
        exactly = {
            name: np.bincount(list(own.values()), minlength=samples + 1)
            for name, own in self._samples.items()
        }
        return {"samples": np.arange(1, samples + 1)} | {
            name: n[:0:-1].cumsum()[::-1] for name, n in exactly.items()
        }
