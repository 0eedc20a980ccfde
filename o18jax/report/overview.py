"""The contents of a job's report, and the sentences that sum up the job."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from o18jax.data.calibration import Calibration
from o18jax.data.estimates import IonEstimates
from o18jax.data.status import Status
from o18jax.data.tables import Column, Table, take_rows
from o18jax.model_table import DEFAULT_MODEL
from o18jax.report.wording import wording_for

_GOOD_INCORPORATION = 0.75


class Answer(NamedTuple):
    tone: str  # good, fair or bad
    headline: str
    detail: str


@dataclass(frozen=True)
class Overview:
    estimates: IonEstimates  # all ions, or an even sample of them
    parts: Column  # their fitted clusters [ion, part, peak]
    tables: Mapping[str, Table]  # proteins and peptides; of a cohort also runs and comparisons
    ion_counts: Counter[str]  # the number of ions with each status, in the whole job
    listed_counts: Counter[str]  # the number of proteins (with oxidation, of peptides) with each status

    def labelling(self) -> Answer:
        """Says whether the labelling worked."""
        counts, ions = self.ion_counts, self.estimates.ions
        labelled = np.isin(ions["status"], [Status.OK, Status.LOW_INCORPORATION, Status.HEAVY_ONLY])
        incorporation = ions["incorporation"][labelled & (ions["incorporation"] >= 0)]
        with_label = counts[Status.OK] + counts[Status.LOW_INCORPORATION] + counts[Status.HEAVY_ONLY]
        settings = self.estimates.settings
        if counts[Status.NO_SITE] and not with_label + counts[Status.LIGHT_ONLY] + counts[Status.IMPRECISE]:
            advice = "Check --label, and that the search allowed for its modification."
            return Answer("bad", f"No peptide has a site for the label {settings.label}.", advice)
        if not with_label + counts[Status.LIGHT_ONLY]:
            advice = "Check that the identifications belong to this run, and that it resolves isotopes."
            detail = f"No usable isotope cluster was found. {advice}"
            return Answer("bad", "Nothing to judge the labelling by.", detail)
        if counts[Status.LIGHT_ONLY] > 3 * with_label or not len(incorporation):
            seen = f"{counts[Status.LIGHT_ONLY]:,} ions are light only, and {with_label:,} show any label."
            exchanging = settings.labelling.exchanging
            cause = "the label was lost by back-exchange" if exchanging else "the reaction failed"
            return Answer("bad", "No labelling to speak of.", f"{seen} The sample is unlabelled, or {cause}.")
        if not settings.labelling.exchanging:
            purity = settings.purity
            detail = f"The results rest on the given purity, {purity:.1%}: these spectra cannot check it."
            return Answer("good", f"{with_label:,} ions show the label.", detail)
        typical = float(np.median(incorporation))
        detail = f"In a typical heavy peptide, {typical:.0%} of the exchangeable oxygens are 18O."
        if typical >= _GOOD_INCORPORATION:
            return Answer("good", "The labelling worked.", detail)
        effect = (
            f"{settings.model} reads low here: use {DEFAULT_MODEL}"
            if not settings.traits.counts_unlabelled_heavy
            else "The ratios allow for it, at a cost in precision"
        )
        if counts[Status.LOW_INCORPORATION] > counts[Status.OK]:
            advice = "Label for longer, and inactivate the enzyme before mixing."
            return Answer("bad", "The labelling was poor.", f"{detail} {advice}")
        return Answer("fair", "The labelling is incomplete.", f"{detail} {effect}.")

    def trust(self) -> Answer:
        """Says how many of the ions' results can be trusted, and how precise they are."""
        ok, total = self.ion_counts[Status.OK], self.ion_counts.total() - self.ion_counts[Status.NO_SITE]
        oxidation = self.estimates.settings.labelling.oxidation
        results = "oxidised shares" if oxidation else "ion ratios"
        headline = f"{ok:,} of {total:,} {results} can be trusted."
        if not total:
            headline = f"There are no {results.removeprefix('ion ')}."
        if not self.ion_counts.total():
            return Answer("bad", headline, "No ion was found in the spectra.")
        if not ok:
            return Answer("bad", headline, "The statuses below say why.")
        detail = self._typical_result()
        if self.listed_counts and "runs" not in self.tables and not oxidation:
            proteins = self.listed_counts
            detail += f" {proteins[Status.OK]:,} of {proteins.total():,} proteins have a ratio."
        return Answer("good" if ok >= 0.6 * total else "fair", headline, detail)

    def _typical_result(self) -> str:
        ok = take_rows(self.estimates.ions, self.estimates["status"] == Status.OK)
        if not len(ok["ratio"]):  # the even sample of a large job may hold no `ok` ion
            return ""
        if self.estimates.settings.labelling.oxidation:
            value = f"A typical methionine was {np.median(ok['oxidised']):.1%} oxidised"
            reach = f"{50 * np.median(ok['oxidised_high'] - ok['oxidised_low']):.1f} percentage points"
        else:
            value = f"Their median heavy/light is {np.median(ok['ratio']):.2f}"
            reach = f"{np.median(np.sqrt(ok['ratio_high'] / ok['ratio_low'])) - 1:.0%}"
        return f"{value}, and a typical 95% interval is \u00b1{reach}."

    def cohort(self) -> Answer | None:
        """Says how many runs failed and what the comparisons found. Returns None unless this is a cohort."""
        if "runs" not in self.tables:
            return None
        status, tests = self.tables["runs"]["status"], self.tables.get("comparisons", {})
        listed = wording_for(self.estimates.settings).listed
        failed = int((status != "ok").sum())
        found = []
        for name in dict.fromkeys(tests.get("comparison", ())):
            differing = (tests["q"][tests["comparison"] == name] < 0.05).sum()
            found.append(f"{name}: {differing:,} {listed}s differ at q < 0.05.")
        detail = " ".join(found) if tests else "Add --compare A/B to test for differences."
        if failed:
            return Answer("fair", f"{failed} of {len(status)} runs failed.", detail)
        return Answer("good", f"All {len(status)} runs were quantified.", detail)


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
        "explained": "discovery explains {:.0%} of the ion current",
    }
    lines = []
    for name, run in provenance.get("runs", {}).items():
        figures = [style.format(run[key]) for key, style in styles.items() if key in run]
        lines.append(", ".join([f"{name}: {run['spectra']:,} spectra", *figures]))
    return lines


def describe_calibration(calibration: Mapping[str, Calibration]) -> list[str]:
    """The lines that describe the runs' calibrations. With several runs, each starts with its run's name."""
    style = "{run}: {line}" if len(calibration) > 1 else "{line}"
    return [style.format(run=run, line=line) for run in calibration for line in calibration[run].describe()]
