"""report.html: one file that needs no network."""

import base64
import hashlib
from collections.abc import Callable
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from o18jax.data.status import Status
from o18jax.data.tables import Table, row_count, take_rows
from o18jax.report.evidence import json_column, packed_ions, to_json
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


def render(overview: Overview, pictures: Callable[[], Pictures]) -> str:
    """`pictures` is asked last, since they may be drawn elsewhere meanwhile."""
    estimates, provenance = overview.estimates, overview.estimates.clusters.provenance
    words = wording_for(estimates.settings)
    table = overview.tables[f"{words.listed}s"]
    listed, runs = listing(overview.tables, words), overview.tables.get("runs", {})
    samples = dict(zip(runs.get("run", ()), runs.get("sample", ()), strict=True))
    script = _source("forest.js") + _source("report.js")
    context = {
        "title": ", ".join(provenance.get("inputs", [])[:2])
        + ", ..." * (len(provenance.get("inputs", [])) > 2),
        "answers": [
            answer for answer in (overview.labelling(), overview.trust(), overview.cohort()) if answer
        ],
        "statuses": [
            (status, overview.ion_counts[status], words.meanings[status])
            for status in Status
            if status != (Status.C_TERMINAL if estimates.settings.labelling.residues else Status.NO_SITE)
        ],
        "words": words,
        "listed_total": overview.listed_counts.total(),
        "script_words": to_json(
            {name: getattr(words, name) for name in ("value", "listed", "key", "member")}
        ),
        "oxidation": estimates.settings.labelling.oxidation,
        "total": overview.ion_counts.total(),
        "drawn": len(estimates),
        "runs": _rows(take_rows(runs, np.argsort(runs["status"] == "ok", kind="stable")[:_MOST_LINES]))
        if runs
        else [],
        "learnt": (describe_extraction(provenance) + describe_calibration(estimates.calibration))[
            :_MOST_LINES
        ],
        "cohort_notes": provenance.get("cohort_notes", []),
        "notes": [note[:500] for note in provenance.get("notes", [])[:_MOST_LINES]],
        "settings": provenance.get("extraction", {}) | asdict(estimates.settings),
        "unlisted": overview.listed_counts.total() - len(listed.rows) - int((table[words.key] == "").sum()),
        "listed": listed.rows,
        "peptides": listed.peptides,
        "tests": listed.tests,
        "conditions": to_json(_conditions(runs, estimates.settings.labelling.oxidation)),
        "samples": to_json(samples),
        "style": _source("report.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
        _source("report.html")
    )
    names = listed_names(estimates.ions, overview.tables, words)
    ions, drawn = within(_MOST_BYTES, packed_ions(estimates, overview.parts, names)), pictures()
    context["sections"] = {
        title: [drawn[name] for name in names if name in drawn] for title, names in _SECTIONS.items()
    }
    room = _MOST_BYTES - len(template.render(context, ions=[]).encode(errors="replace"))
    return template.render(context, ions=within(room, ions))


def _conditions(runs: Table, oxidation: bool) -> dict[str, str]:
    """Of each sample, as its ratio has them."""
    rows = zip(*(runs.get(name, ()) for name in ("sample", "heavy", "light")), strict=True)
    return {sample: heavy if oxidation else f"{heavy}/{light}" for sample, heavy, light in rows}


def _source(name: str) -> str:
    return (files("o18jax.report") / "templates" / name).read_text(encoding="utf-8")


def _rows(table: Table) -> list[dict[str, Any]]:
    columns = {name: json_column(column, ".6g") for name, column in table.items()}
    return [{name: values[row] for name, values in columns.items()} for row in range(row_count(table))]
