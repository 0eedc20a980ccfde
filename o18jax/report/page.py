"""Renders report.html, a single file that needs no network."""

import base64
import hashlib
import json
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import jinja2

from o18jax.data.status import Status
from o18jax.report import answers
from o18jax.report.findings import FINDING_Q, describe_findings
from o18jax.report.methods import methods_of
from o18jax.report.overview import Overview, describe_calibration, describe_extraction
from o18jax.report.payload import payload_of
from o18jax.report.plotted import Pictures

_MOST_LINES = 300
_OF_18O = ("o17", "chain", "enzyme")  # the settings that do nothing for a tag
_OF_CHAINS, _OF_SAMPLING = ("chain", "noise"), ("effects", "prior")  # those that only some models use
_SECTIONS = {
    "Runs": ("runs", "correlation", "pca", "pca_batch", "agreement", "completeness", "alignment"),
    "Ratios": ("ratios", "incorporation", "intensity"),
    "Instrument": ("mass_error", "noise", "response"),
}
# The scripts share one scope, and `main` must come last.
_SCRIPTS = "dom numbers data search table volcano forest ion peptides evidence findings lists runs main"
_STYLES = "page tables charts evidence"


def render(overview: Overview, pictures: Pictures) -> str:
    """The HTML of the report."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    script = '"use strict";\n' + "".join(_source(f"scripts/{name}.js") for name in _SCRIPTS.split())
    return environment.from_string(_source("report.html")).render(
        _context(overview),
        sections={
            title: [pictures[name] for name in names if name in pictures]
            for title, names in _SECTIONS.items()
        },
        payload=payload_of(overview),
        setup=_setup(overview),
        style="".join(_source(f"styles/{name}.css") for name in _STYLES.split()),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )


def _context(overview: Overview) -> dict[str, Any]:
    """The variables of the page's text."""
    estimates, provenance, tally = overview.estimates, overview.estimates.clusters.provenance, overview.tally
    inputs = provenance.get("inputs", [])
    label, counts = estimates.settings.labelling, tally.ion_counts
    possible = [status for status in Status if counts[status] or status not in tally.words.impossible]
    settings = provenance.get("extraction", {}) | asdict(estimates.settings) | provenance.get("summary", {})
    traits = estimates.settings.traits
    unused = (
        _OF_18O * (not label.uses_18o) + _OF_CHAINS * (not traits.chain) + _OF_SAMPLING * (not traits.sampled)
    )
    notes = [*provenance.get("summary_notes", []), *provenance.get("notes", [])]
    learnt = describe_extraction(provenance) + describe_calibration(estimates.calibration)
    on_runs = [answers.run_quality(tally.runs)] if tally.runs else []
    return {
        "title": ", ".join([*inputs[:2], "..."] if len(inputs) > 2 else inputs),
        "findings": _findings(overview),
        "answers": [*on_runs, answers.labelling(tally), answers.trust(tally)],
        "statuses": {status: counts[status] for status in possible},
        "words": tally.words,
        "total": tally.ion_counts.total(),
        "drawn": len(estimates),
        "is_cohort": bool(tally.runs),
        "levels": [listing.level for listing in overview.listings],
        "learnt": learnt[:_MOST_LINES],
        "cohort_notes": provenance.get("cohort_notes", []),
        "notes": [str(note)[:500] for note in notes[:_MOST_LINES]],
        "settings": {name: own for name, own in settings.items() if name not in unused},
        "methods": methods_of(overview),
    }


def _findings(overview: Overview) -> list[dict[str, str]]:
    """Returns the name, the level and a sentence on the findings of each comparison at each level."""
    found = []
    for level, _, _, tests, comparisons in overview.listings:
        for name in comparisons:
            sentence = describe_findings(tests, name, level)
            found.append({"comparison": name, "level": level.table, "sentence": sentence})
    return found


def _setup(overview: Overview) -> str:
    """What the scripts need beside the tables, as JSON that is safe inside a script element."""
    words, label = overview.tally.words, overview.tally.settings.labelling
    setup = {
        "isShare": words.is_share,
        "countsLight": label.readout.counts_light,
        "hasIncorporation": label.uses_18o,
        "peakAxis": words.peak_axis,
        "forms": words.form_styles,
        "change": words.change,
        "siteShare": words.site_share,
        "titles": {quantity.channel: quantity.title for quantity in words.quantities},
        "findingQ": FINDING_Q,
        "levels": [listing.level._asdict() for listing in overview.listings],
        "series": [series._asdict() for series in overview.series],
    }
    return json.dumps(setup, allow_nan=False).replace("<", r"\u003c")


def _source(name: str) -> str:
    return (files("o18jax.report") / "templates" / name).read_text(encoding="utf-8")
