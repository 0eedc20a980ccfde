"""The sentences that sum up a job, at the top of its report and in the terminal."""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from o18jax.data.calibration import KNOTS, Calibration
from o18jax.data.errors import listed
from o18jax.data.settings import FitSettings
from o18jax.data.status import Status
from o18jax.data.tables import Table, take_rows
from o18jax.model_table import DEFAULT_MODEL
from o18jax.report.wording import Quantity, Wording, counted, with_verb

_GOOD_INCORPORATION = 0.75
_WITH_LABEL = (Status.OK, Status.LOW_INCORPORATION, Status.HEAVY_ONLY)
_POOR_LABELLING = "poor labelling"  # how such a warning begins in the table of runs
_FEWEST_PROTEINS = 10  # with fewer, most of them may be imprecise by chance
_WEAK_PEAK = 3.0  # detection limits; weaker peaks add little to any ratio


class Answer(NamedTuple):
    tone: str  # good, fair or bad
    headline: str
    detail: str


class Tally(NamedTuple):
    """The counts that a job's answers rest on."""

    settings: FitSettings
    words: Wording
    ions: Table  # the results of all ions, or of an even sample of them
    ion_counts: Counter[str]  # the number of ions with each status, in the whole job
    protein_counts: Counter[str]
    backed_counts: Counter[str]  # the same for the proteins that have an `ok` peptide, in the first samples
    runs: Table  # empty unless this is a cohort


def is_unlabelled(counts: Counter[str]) -> bool:
    """Whether so few ions show a label that those few are probably mistakes."""
    return counts[Status.LIGHT_ONLY] > 3 * sum(counts[status] for status in _WITH_LABEL)


def labelling(tally: Tally) -> Answer:
    """Says whether the labelling worked."""
    counts, ions, settings = tally.ion_counts, tally.ions, tally.settings
    incorporation = ions["incorporation"][np.isin(ions["status"], _WITH_LABEL) & (ions["incorporation"] >= 0)]
    with_label, light_only = sum(counts[status] for status in _WITH_LABEL), counts[Status.LIGHT_ONLY]
    showing = with_verb(with_label, "ion", "shows", "show")
    if counts[Status.NO_SITE] and not with_label + light_only + counts[Status.IMPRECISE]:
        advice = "Check --label, and that the search allowed for its modification."
        return Answer("bad", f"No peptide has a site for the label {settings.label}.", advice)
    if not with_label + light_only:
        advice = "Check that the identifications belong to this run, and that it resolves isotopes."
        return Answer(
            "bad", "Nothing to judge the labelling by.", f"No usable isotope cluster was found. {advice}"
        )
    if is_unlabelled(counts) or not len(incorporation):
        seen = f"{with_verb(light_only, 'ion', 'is', 'are')} light only, and {showing} a label."
        return Answer("bad", "No labelling to speak of.", f"{seen} {tally.words.lost_label}")
    poor = _runs_warned_of(tally.runs, _POOR_LABELLING)
    if poor and counts[Status.LOW_INCORPORATION] <= counts[Status.OK]:
        return Answer(
            "fair", f"The labelling was poor in {counted(len(poor), 'run')}.", f"See {listed(poor)}."
        )
    if not settings.labelling.exchanging:
        return Answer("good", f"{showing} the label.", tally.words.given_purity.format(settings.water.o18))
    typical = float(np.median(incorporation))
    detail = tally.words.incorporation.format(typical)
    if typical >= _GOOD_INCORPORATION:
        return Answer("good", "The labelling worked.", detail)
    if counts[Status.LOW_INCORPORATION] > counts[Status.OK]:
        advice = "Label for longer, and inactivate the enzyme before mixing."
        return Answer("bad", "The labelling was poor.", f"{detail} {advice}")
    effect = "The ratios allow for it, at a cost in precision"
    if not settings.traits.counts_unlabelled_heavy:
        effect = f"{settings.model} reads low here: use {DEFAULT_MODEL}"
    return Answer("fair", "The labelling is incomplete.", f"{detail} {effect}.")


def trust(tally: Tally) -> Answer:
    """Says how many of the ions' results can be trusted, and how precise they are."""
    counts, proteins, result = tally.ion_counts, tally.protein_counts, tally.words.result
    ok, total = counts[Status.OK], counts.total() - counts[Status.NO_SITE]
    headline = f"{ok:,} of {counted(total, result)} can be trusted." if total else f"There are no {result}s."
    if not counts.total():
        return Answer("bad", headline, "No ion was found in the spectra.")
    if is_unlabelled(counts) and ok:
        detail = f"Without a label, take the {counted(ok, result)} with the status ok for mistakes."
        return Answer("bad", f"There are no {result}s to use.", detail)
    if not ok:
        return Answer("bad", headline, "The statuses below say why.")
    detail = _typical_result(tally)
    for quantity in tally.words.quantities[1:]:
        detail += _further_ratio(tally.ions, quantity)
    if proteins and not tally.runs:
        detail += f" {proteins[Status.OK]:,} of {counted(proteins.total(), 'protein')} got a precise ratio."
    widened = disagreement(tally)
    return Answer(
        "good" if ok >= 0.6 * total and not widened else "fair", headline, f"{detail} {widened}".strip()
    )


def disagreement(tally: Tally) -> str:
    """Says that disagreeing peptides have widened the proteins' intervals. Empty unless they have."""
    backed = tally.backed_counts
    if backed.total() < _FEWEST_PROTEINS or 2 * backed[Status.IMPRECISE] <= backed.total():
        return ""
    return (
        "Peptides of the same protein disagree, which widens every protein's interval: "
        f"{backed[Status.IMPRECISE] / backed.total():.0%} of the proteins with a precise peptide are "
        "imprecise. "
        "Check the list's protein names, and that both samples were digested alike. "
        "The ratios in peptides.tsv are not affected."
    )


def run_quality(runs: Table) -> Answer:
    """Names the runs of a cohort that failed or have a warning."""
    failed, warned = runs["run"][runs["status"] != "ok"].tolist(), _runs_warned_of(runs, "")
    total = counted(len(runs["run"]), "run")
    if not failed and "warning" not in runs:
        advice = "An earlier release made these results. Run the cohort again to have its runs checked."
        return Answer("fair", f"{total} gave results, but none was checked.", advice)
    if not failed and not warned:
        return Answer("good", "No run needs repeating.", f"{total} gave results, and none has a warning.")
    bad = len({*failed, *warned})
    details = [
        f"{kind}: {listed(names)}." for kind, names in (("Failed", failed), ("Warnings", warned)) if names
    ]
    headline = f"{bad:,} of {total} {'needs' if bad == 1 else 'need'} a look."
    return Answer("bad" if 4 * bad > len(runs["run"]) else "fair", headline, " ".join(details))


def weak_peaks(calibrations: Iterable[Calibration]) -> str:
    """Says how far weak peaks read low in the worst run. Empty if they do not."""
    levels = KNOTS[(KNOTS > _WEAK_PEAK) & (KNOTS < 100)]
    loss = max((1 - learnt.gain(np.r_[_WEAK_PEAK, levels]).min() for learnt in calibrations), default=0)
    return f"Weak peaks read up to {loss:.0%} low; the results are corrected for it." if loss >= 0.05 else ""


def _runs_warned_of(runs: Table, problem: str) -> list[str]:
    warnings = zip(runs.get("run", ()), runs.get("warning", ()), strict=False)  # old results have no warnings
    return [run for run, warning in warnings if warning and problem in warning]


def _further_ratio(ions: Table, quantity: Quantity) -> str:
    ok, name = ions[quantity.status] == Status.OK, quantity.title.lower()
    if not ok.any():
        return f" No {name} can be trusted."
    return (
        f" Of the {name} ratios, {ok.mean():.0%} can be trusted, and their median is "
        f"{np.median(ions[quantity.column][ok]):.2f}."
    )


def _typical_result(tally: Tally) -> str:
    ok = take_rows(tally.ions, tally.ions["status"] == Status.OK)
    value, low, high = (ok[name] for name in tally.words.quantity.columns)
    if not len(value):  # the even sample of a large job may hold no `ok` ion
        return ""
    if tally.words.is_share:
        reach = f"{50 * np.median(high - low):.1f} percentage points"
    else:
        reach = f"{np.median(np.sqrt(high / low)) - 1:.0%}"
    return f"{tally.words.typical.format(np.median(value))}, and a typical 95% interval is \u00b1{reach}."
