"""A cohort's series of results: one for each sample, or with three channels two."""

from typing import NamedTuple

import numpy as np

from o18jax.data.tables import Table, row_count
from o18jax.report.wording import Wording


class Series(NamedTuple):
    sample: str
    channel: str  # the one that is measured against the light channel
    name: str  # the sample's, with the channel if there are three
    mixed: str  # the conditions as they were mixed, such as "control/treated"; of a share, the condition
    condition: str  # the conditions with a label swap turned back, such as "treated/control"
    swapped: bool
    batch: str
    normalisation: float  # by which the sample's protein ratios were divided
    warned: bool  # whether one of its runs has a warning


def series_of(runs: Table, words: Wording) -> list[Series]:
    """The series of the samples that were quantified, ordered by condition. Without runs there are none."""
    rows = [{name: column[row] for name, column in runs.items()} for row in range(row_count(runs))]
    rows = [row for row in rows if row["status"] == "ok"]
    samples, warned = {row["sample"]: row for row in rows}, {r["sample"] for r in rows if r.get("warning")}
    # The matrix's denominator sets each pair's direction, or else the first sample with the pair does.
    numerators, found = dict[frozenset[str], str](), []
    for quantity in words.quantities:
        for sample, row in samples.items():
            over, under = row[quantity.channel], row["light"]
            denominator = row.get("denominator", "heavy" if row.get("swapped") else "light")
            backwards = denominator == quantity.channel
            shifted = "normalisation" if quantity == words.quantity else f"{quantity.channel}_normalisation"
            swapped = numerators.setdefault(frozenset((over, under)), under if backwards else over) != over
            mixed = over if words.is_share else f"{over}/{under}"
            found.append(
                Series(
                    sample=sample,
                    channel=quantity.channel,
                    name=f"{sample} {quantity.channel}" if len(words.quantities) > 1 else sample,
                    mixed=mixed,
                    condition=f"{under}/{over}" if swapped else mixed,
                    swapped=bool(swapped),
                    batch=row.get("batch", ""),
                    normalisation=float(np.nan_to_num(row.get(shifted, 1), nan=1)),
                    warned=sample in warned,
                )
            )
    return sorted(found, key=lambda series: series.condition)
