"""What there is to show of a job, and how to say it in words."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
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
    ion_counts: Counter[str]  # by status, of all
    listed_counts: Counter[str]  # of the proteins; with oxidation, of the peptides

    @cached_property
    def ok(self) -> Table:
        return take_rows(self.estimates.ions, self.estimates["status"] == Status.OK)

    def labelling(self) -> Answer:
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
            return Answer(
                "bad", "Nothing to judge the labelling by.", f"No usable isotope cluster was found. {advice}"
            )
        if counts[Status.LIGHT_ONLY] > 3 * with_label or not len(incorporation):
            seen = f"{counts[Status.LIGHT_ONLY]:,} ions are light only, and {with_label:,} show any label."
            cause = (
                "the label was lost by back-exchange"
                if settings.labelling.exchanging
                else "the reaction failed"
            )
            return Answer("bad", "No labelling to speak of.", f"{seen} The sample is unlabelled, or {cause}.")
        if not settings.labelling.exchanging:
            detail = (
                f"The results rest on the given purity, {settings.purity:.1%}: these spectra cannot check it."
            )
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
            return Answer(
                "bad",
                "The labelling was poor.",
                f"{detail} Label for longer, and inactivate the enzyme before mixing.",
            )
        return Answer("fair", "The labelling is incomplete.", f"{detail} {effect}.")

    def trust(self) -> Answer:
        ok, total = self.ion_counts[Status.OK], self.ion_counts.total() - self.ion_counts[Status.NO_SITE]
        oxidation = self.estimates.settings.labelling.oxidation
        results = "oxidised shares" if oxidation else "ion ratios"
        headline = (
            f"{ok:,} of {total:,} {results} can be trusted."
            if total
            else f"There are no {results.removeprefix('ion ')}."
        )
        if not ok:
            return Answer(
                "bad",
                headline,
                "The statuses below say why."
                if self.ion_counts.total()
                else "No ion was found in the spectra.",
            )
        detail = "" if not len(self.ok["ratio"]) else self._oxidation() if oxidation else self._ratios()
        if self.listed_counts and "runs" not in self.tables and not oxidation:
            proteins = self.listed_counts
            detail += f" {proteins[Status.OK]:,} of {proteins.total():,} proteins have a ratio."
        return Answer("good" if ok >= 0.6 * total else "fair", headline, detail)

    def _ratios(self) -> str:
        reach = np.median(np.sqrt(self.ok["ratio_high"] / self.ok["ratio_low"])) - 1
        return (
            f"Their median heavy/light is {np.median(self.ok['ratio']):.2f}, "
            f"and a typical 95% interval is \u00b1{reach:.0%}."
        )

    def _oxidation(self) -> str:
        reach = np.median(self.ok["oxidised_high"] - self.ok["oxidised_low"]) / 2
        return (
            f"A typical methionine was {np.median(self.ok['oxidised']):.1%} oxidised, "
            f"and a typical 95% interval is \u00b1{100 * reach:.1f} percentage points."
        )

    def cohort(self) -> Answer | None:
        if "runs" not in self.tables:
            return None
        status, tests = self.tables["runs"]["status"], self.tables.get("comparisons", {})
        listed = wording_for(self.estimates.settings).listed
        failed = int((status != "ok").sum())
        found = [
            f"{name}: {(tests['q'][tests['comparison'] == name] < 0.05).sum():,} {listed}s "
            "differ at q < 0.05."
            for name in dict.fromkeys(tests.get("comparison", ()))
        ]
        headline = (
            f"{failed} of {len(status)} runs failed."
            if failed
            else f"All {len(status)} runs were quantified."
        )
        advice = [] if tests else ["Add --compare A/B to test for differences."]
        return Answer("fair" if failed else "good", headline, " ".join(found + advice))


def describe_statuses(counts: Counter[str]) -> str:
    parts = [f"{counts[status]:,} {status}" for status in Status if counts[status]]
    return (
        f"{counts.total():,} ({', '.join(parts)})"
        if parts
        else "none was found. Check that the spectra are of peptides, with resolved isotopes"
    )


def describe_extraction(provenance: Mapping[str, Any]) -> list[str]:
    styles = {
        "mass_offset": "mass offset {:+.1f} ppm",
        "tolerance": "tolerance {:.1f} ppm",
        "peak_width": "elution peaks {:.0f} s wide",
        "explained": "discovery explains {:.0%} of the ion current",
    }
    return [
        ", ".join(
            [
                f"{name}: {run['spectra']:,} spectra",
                *(style.format(run[key]) for key, style in styles.items() if key in run),
            ]
        )
        for name, run in provenance.get("runs", {}).items()
    ]


def describe_calibration(calibration: Mapping[str, Calibration]) -> list[str]:
    return [
        f"{run}: " * (len(calibration) > 1) + line
        for run, learnt in calibration.items()
        for line in learnt.describe()
    ]
