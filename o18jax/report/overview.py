"""The contents of a job's report, and the lines that describe its runs."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.estimates import IonEstimates
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table
from o18jax.report.answers import Tally
from o18jax.report.listing import Listing
from o18jax.report.series import Series


@dataclass(frozen=True)
class Overview:
    tally: Tally
    estimates: IonEstimates  # all ions, or an even sample of them
    parts: Column  # their fitted clusters [ion, part, peak]
    ion_ranks: Column  # the rank of the protein or site that each of them bears on
    listings: list[Listing]  # of the levels that have any name
    peptides: Table  # of the best-ranked names
    series: list[Series]  # empty unless this is a cohort
    tables: Mapping[str, Table]  # a cohort's runs, comparisons, alignments and completeness, as stored
    version: str  # of the o18jax that made the results


def describe_statuses(counts: Counter[str]) -> str:
    """The number of rows with each status, as in "12 (10 ok, 2 poor_fit)"."""
    if parts := [f"{counts[status]:,} {status}" for status in Status if counts[status]]:
        return f"{counts.total():,} ({', '.join(parts)})"
    return "none was found. Check that the spectra are of peptides, with resolved isotopes"


def describe_extraction(provenance: Mapping[str, Any]) -> list[str]:
    """A line for each run, with what the extraction learnt about it."""
    styles = {
        "mass_offset": "mass offset {:+.1f} ppm",
        "tolerance": "tolerance {:.1f} ppm",
        "peak_width": "elution peaks {:.0f} s wide",
        "deuterium_lead": "each deuterium makes a form elute {:.2f} s earlier",
        "explained": "discovery explains {:.0%} of the ion current",
    }
    lines = []
    for name, run in provenance.get("runs", {}).items():
        figures = [style.format(run[key]) for key, style in styles.items() if key in run]
        lines.append(", ".join([f"{name}: {run['spectra']:,} spectra", *figures]))
    return lines


def describe_label(calibration: Mapping[str, Calibration], provenance: Mapping[str, Any]) -> list[str]:
    """The sentences on what was learnt of the label. Of several runs, they give the median."""

    def median(values: Iterable[float]) -> float:
        known = [value for value in values if np.isfinite(value)]
        return float(np.median(known)) if known else np.nan

    runs = calibration.values()
    typical = Calibration(
        enrichment=median(own.enrichment for own in runs),
        conversion=median(own.conversion for own in runs),
        exchange=np.vstack([Calibration().exchange, *(own.exchange.reshape(-1, 3) for own in runs)]),
    )
    lines = typical.describe_label()
    lead = median(own.get("deuterium_lead", np.nan) for own in provenance.get("runs", {}).values())
    if np.isfinite(lead):
        lines.append(f"Each deuterium makes a form elute {lead:.2f} s earlier, and the ratios allow for it.")
    return (
        [f"Over {len(runs)} runs, {line[0].lower()}{line[1:]}" for line in lines] if len(runs) > 1 else lines
    )


def describe_calibration(calibration: Mapping[str, Calibration]) -> list[str]:
    """The lines that describe the runs' calibrations. With several runs, each starts with its run's name."""
    style = "{run}: {line}" if len(calibration) > 1 else "{line}"
    return [style.format(run=run, line=line) for run in calibration for line in calibration[run].describe()]
