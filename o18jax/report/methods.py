"""A paragraph for a paper's methods, made from the settings that are stored with the results."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from o18jax.data.identifications import DEFAULT_MAX_Q
from o18jax.model_table import in_words
from o18jax.report.findings import FINDING_Q
from o18jax.report.overview import Overview
from o18jax.report.wording import PROTEINS, counted

SOURCES = {
    "mason": "Mason and others 2007. doi:10.1074/mcp.M600148-MCP200",
    "eckel": "Eckel-Passow and others 2010. doi:10.4172/jpb.1000158",
    "cui": "Cui and others 2013. doi:10.1371/journal.pone.0072951",
    "zhu": "Zhu and Burzykowski 2011. doi:10.1007/s13361-010-0056-x",
    "bettinger": "Bettinger and others 2020. doi:10.1021/acs.jproteome.9b00505",
    "nesvizhskii": "Nesvizhskii and Aebersold 2005. doi:10.1074/mcp.R500012-MCP200",
    "smyth": "Smyth 2004. doi:10.2202/1544-6115.1027",
    "keich": "Keich, Kertesz-Farkas and Noble 2015. doi:10.1021/acs.jproteome.5b00081",
}
_CITATION = re.compile(rf"\[@({'|'.join(SOURCES)})\]")


class Methods(NamedTuple):
    paragraph: str
    sources: list[str]  # in the order of their numbers in the paragraph


def methods_of(overview: Overview) -> Methods:
    text = " ".join((*_on_ions(overview), *_on_summaries(overview), *_on_comparisons(overview)))
    cited = list(dict.fromkeys(_CITATION.findall(text)))
    numbered = _CITATION.sub(lambda found: f"[{cited.index(found[1]) + 1}]", text)
    return Methods(numbered, [SOURCES[key] for key in cited])


def _on_ions(overview: Overview) -> Iterator[str]:
    estimates, words = overview.estimates, overview.tally.words
    settings, extraction = estimates.settings, estimates.clusters.provenance.get("extraction", {})
    measured = words.measured.format(label=settings.label) + "".join(f" [@{key}]" for key in words.sources)
    yield f"{measured} were estimated with o18jax {overview.version}."
    if extraction:
        tolerance = extraction.get("tolerance")
        within = f"of {tolerance:g} ppm" if tolerance else _learnt_tolerances(overview)
        named = estimates["sequence"] != ""
        if named.any() or (estimates["protein"] != "").any():
            found = "identified and of newly detected" if extraction.get("discover") else "identified"
        else:
            found = "detected" if "species" in estimates else "listed"
        yield f"Isotope clusters of {found} peptides were read from MS1 spectra, with a tolerance {within}."
        if named.any():
            cut = extraction.get("max_q") or DEFAULT_MAX_Q
            yield f"Where the search gave q-values, matches were accepted at q \u2264 {cut:g}."
        if "neighbours" in estimates.clusters.spectra.rows:
            yield "Overlapping ions were fitted jointly."
        elif (
            extraction.get("peak_detection")
            and extraction.get("boundaries")
            and not extraction.get("replicates")
        ):
            yield "Elution peaks were trimmed to the scans with a consistent isotope pattern [@cui]."
    if "transferred" in overview.tally.runs:
        yield "Identifications were transferred between runs at a false discovery rate of 1% [@keich]."
    purity = f", with {words.purity} of {100 * settings.purity:g}%" if settings.purity else ""
    yield f"Each ion was fitted by {settings.traits.method} (model {settings.model}){purity}."
    learnt = [not {"response", "noise"} & set(own.defaults) for own in estimates.calibration.values()]
    if learnt and all(learnt):
        yield "The instrument's response and noise were learnt from each run."
    calibrations, runs = (
        estimates.calibration.values(),
        estimates.clusters.provenance.get("runs", {}).values(),
    )
    allowed_for = {
        "the label's isotopic enrichment": any(np.isfinite(own.enrichment) for own in calibrations),
        "the conversion of arginine to proline": any(np.isfinite(own.conversion) for own in calibrations),
        "the earlier elution of deuterated forms": any("deuterium_lead" in own for own in runs),
        "the exchange at each C-terminus": any(len(own.exchange) for own in calibrations),
    }
    if named_effects := [effect for effect, is_learnt in allowed_for.items() if is_learnt]:
        yield f"The fit allowed for {in_words(named_effects, 'and')}, as estimated from each run."
    if settings.bootstrap:
        yield f"Its 95% interval came from {settings.bootstrap:,} bootstrap samples."


def _learnt_tolerances(overview: Overview) -> str:
    runs = overview.estimates.clusters.provenance.get("runs", {}).values()
    given = np.array(
        [*overview.tally.runs.get("tolerance", ()), *(own.get("tolerance") for own in runs)], float
    )
    if not len(ppm := given[np.isfinite(given)].round()):
        return "that o18jax chose for each run"
    return f"of {ppm.min():g} ppm" if ppm.min() == ppm.max() else f"of {ppm.min():g} to {ppm.max():g} ppm"


def _on_summaries(overview: Overview) -> Iterator[str]:
    rules = overview.estimates.clusters.provenance.get("summary", {})
    levels = [listing.level for listing in overview.listings]
    if levels and "summary" in overview.estimates.clusters.provenance:  # earlier releases combined otherwise
        nouns = in_words(list(dict.fromkeys(["peptides", *(level.table for level in levels)])), "and")
        yield f"The ions' likelihoods were combined into {nouns}, with heavy tails that discount outliers."
    if share := overview.tally.words.site_share:
        yield (
            f"A site's {share} share is that of its modified form without 18O among all its forms, from the "
            "charges at which the unmodified peptide was also seen."
        )
    if PROTEINS in levels and rules:
        left_out = (
            "shared peptides"
            if rules.get("keep_modified")
            else "shared and post-translationally regulated peptides"
        )
        yield f"Proteins were grouped by their peptides [@nesvizhskii], and {left_out} were left out."
        if (least := rules.get("min_peptides", 1)) > 1:
            yield f"A protein needed {least} peptides in a sample."
    if rules.get("exclude"):
        yield f"A list of exclusions removed {counted(overview.tally.ion_counts['excluded'], 'ion')}."
    samples = {series.sample for series in overview.series}
    if centred := {series.sample for series in overview.series if series.normalisation != 1}:
        which = "each sample" if centred == samples else f"{len(centred)} of the {len(samples)} samples"
        yield f"In {which}, the log ratios were centred on their trimmed median."


def _on_comparisons(overview: Overview) -> Iterator[str]:
    if not (
        tested := [
            listing for listing in overview.listings if (listing.tests.get("q", np.zeros(0)) >= 0).any()
        ]
    ):
        return
    runs = overview.tally.runs
    terms = list(overview.estimates.clusters.provenance.get("covariates", []))
    if any(any(runs.get(column, ())) for column in ("light_subject", "medium_subject", "heavy_subject")):
        terms.append("subject")
    allowing = f", allowing for {in_words(terms, 'and')}" if terms else ""
    nouns = in_words([listing.level.table for listing in tested], "and").capitalize()
    scale = "log odds" if overview.tally.words.is_share else "log ratios"
    samples = counted(len({series.sample for series in overview.series}), "sample")
    yield (
        f"{nouns} were compared ({in_words(tested[0].comparisons, 'and')}) by linear models of their "
        f"{scale} in {samples}{allowing}, with moderated variances [@smyth]."
    )
    if any(runs.get("swapped", ())):
        yield "Where label swaps allowed it, each protein's label effect was estimated and taken out."
    if overview.estimates.clusters.provenance.get("condition_offsets"):
        yield "Before the tests, each condition was shifted so that the median fitted change was zero."
    if len(overview.tally.words.quantities) > 1:
        yield "The models allowed for the light channel that the two ratios of a sample share."
    for level in (listing.level for listing in tested if listing.level.compared):
        yield f"The odds of {level.table} were those of the {level.compared} share."
    yield f"Differences with a Benjamini-Hochberg q below {FINDING_Q} were taken as significant."
