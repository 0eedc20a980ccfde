"""Renders report.html, a single file that needs no network."""

import base64
import hashlib
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Table
from o18jax.report.evidence import packed_ions
from o18jax.report.json_text import to_json
from o18jax.report.listing import listed_names, listing, within
from o18jax.report.overview import Overview, describe_calibration, describe_extraction
from o18jax.report.plotted import Pictures
from o18jax.report.wording import wording_for

_MOST_BYTES = 9_000_000
_MOST_LINES = 300
_SECTIONS = {
    "Cohort": ("runs", "alignment", "completeness", "agreement", "volcano"),
    "Ratios": ("ratios", "incorporation", "intensity"),
    "Instrument": ("mass_error", "noise", "response"),
}


def render(overview: Overview, pictures: Pictures) -> str:
    """The HTML of the report, with the evidence for as many ions as fit in `_MOST_BYTES`."""
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    template, context = environment.from_string(_source("report.html")), _context(overview, pictures)
    room = _MOST_BYTES - len(template.render(context, ions=[]).encode(errors="replace"))
    names = listed_names(overview.estimates.ions, overview.tables, context["words"])
    return template.render(context, ions=within(room, packed_ions(overview.estimates, overview.parts, names)))


def _context(overview: Overview, pictures: Pictures) -> dict[str, Any]:
    """The template's variables, except for the evidence for the ions."""
    estimates, provenance = overview.estimates, overview.estimates.clusters.provenance
    words, label = wording_for(estimates.settings), estimates.settings.labelling
    inputs, runs = provenance.get("inputs", []), overview.tables.get("runs", {})
    records = listing(overview.tables, words)
    nameless = int((overview.tables[f"{words.listed}s"][words.key] == "").sum())
    impossible = Status.C_TERMINAL if label.residues else Status.NO_SITE  # with this label
    notes = [*provenance.get("summary_notes", []), *provenance.get("notes", [])]
    learnt = describe_extraction(provenance) + describe_calibration(estimates.calibration)
    script = _source("forest.js") + _source("report.js")
    return {
        "title": ", ".join([*inputs[:2], "..."] if len(inputs) > 2 else inputs),
        "answers": list(filter(None, (overview.labelling(), overview.trust(), overview.cohort()))),
        "statuses": {status: overview.ion_counts[status] for status in Status if status != impossible},
        "words": words,
        "script_words": to_json({key: getattr(words, key) for key in ("value", "listed", "key", "member")}),
        "oxidation": label.oxidation,
        "total": overview.ion_counts.total(),
        "drawn": len(estimates),
        "sections": {
            title: [pictures[name] for name in names if name in pictures]
            for title, names in _SECTIONS.items()
        },
        "runs": _run_rows(runs) if runs else [],
        "learnt": learnt[:_MOST_LINES],
        "cohort_notes": provenance.get("cohort_notes", []),
        "notes": [str(note)[:500] for note in notes[:_MOST_LINES]],
        "settings": provenance.get("extraction", {}) | asdict(estimates.settings),
        "listed_total": overview.listed_counts.total(),
        "unlisted": overview.listed_counts.total() - len(records.rows) - nameless,
        "listed": records.rows,
        "peptides": records.peptides,
        "tests": records.tests,
        "conditions": to_json(_conditions(runs, label.oxidation)),
        "samples": to_json(dict(zip(runs.get("run", ()), runs.get("sample", ()), strict=True))),
        "style": _source("report.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def _conditions(runs: Table, oxidation: bool) -> dict[str, str]:
    """Each sample's conditions as "heavy/light" or, with oxidation, its one condition."""
    rows = zip(*(runs.get(name, ()) for name in ("sample", "heavy", "light")), strict=True)
    return {sample: heavy if oxidation else f"{heavy}/{light}" for sample, heavy, light in rows}


def _source(name: str) -> str:
    return (files("o18jax.report") / "templates" / name).read_text(encoding="utf-8")


def _run_rows(runs: Table) -> list[dict[str, Any]]:
    """The first rows of the table of runs, failed runs first. A figure that is not finite is None."""
    columns = dict(runs)
    for name, column in runs.items():
        if column.dtype.kind == "f":
            columns[name] = np.where(np.isfinite(column), column, np.array(None))
    shown = np.argsort(runs["status"] == "ok", kind="stable")[:_MOST_LINES]
    return [{name: column[row] for name, column in columns.items()} for row in shown]
