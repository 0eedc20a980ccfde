"""report.html: one file that needs no network."""

import base64
import hashlib
from dataclasses import asdict
from importlib.resources import files
from typing import Any

import jinja2
import numpy as np

from o18jax.data.status import MEANINGS, Status
from o18jax.data.tables import Table, row_count, take_rows
from o18jax.report.evidence import json_column, packed_ions, to_json
from o18jax.report.overview import Overview, describe_calibration, describe_extraction
from o18jax.report.plots import PLOTS

_MOST_BYTES = 9_000_000
_PROTEIN_BYTES = 3_000_000
_MOST_LINES = 300
_PROTEIN_COLUMNS = ("protein", "sample", "ratio", "ratio_low", "ratio_high", "peptides", "status")
_SECTIONS = {
    "Cohort": ("runs", "agreement", "volcano"),
    "Ratios": ("ratios", "incorporation", "intensity"),
    "Instrument": ("mass_error", "noise", "response"),
}


def render(overview: Overview) -> str:
    estimates, provenance = overview.estimates, overview.estimates.clusters.provenance
    sections = {
        title: [picture for name in names if (picture := _picture(name, overview))]
        for title, names in _SECTIONS.items()
    }
    proteins, runs = _protein_rows(overview.tables["proteins"]), overview.tables.get("runs", {})
    samples = dict(zip(runs.get("run", ()), runs.get("sample", ()), strict=True))
    script = _source("report.js")
    context = {
        "title": ", ".join(provenance.get("inputs", [])[:2])
        + ", ..." * (len(provenance.get("inputs", [])) > 2),
        "answers": [
            answer for answer in (overview.labelling(), overview.trust(), overview.cohort()) if answer
        ],
        "sections": sections,
        "statuses": [(status, overview.ion_counts[status], MEANINGS[status]) for status in Status],
        "total": overview.ion_counts.total(),
        "drawn": len(estimates),
        "runs": _rows(take_rows(runs, np.argsort(runs["status"] == "ok", kind="stable")[:_MOST_LINES]))
        if runs
        else [],
        "learnt": (describe_extraction(provenance) + describe_calibration(estimates.calibration))[
            :_MOST_LINES
        ],
        "notes": [note[:500] for note in provenance.get("notes", [])[:_MOST_LINES]],
        "settings": provenance.get("extraction", {}) | asdict(estimates.settings),
        "protein_total": overview.protein_counts.total(),
        "proteins": proteins,
        "samples": to_json(samples),
        "style": _source("report.css"),
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    template = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True).from_string(
        _source("report.html")
    )
    room = _MOST_BYTES - len(template.render(context, ions=[]).encode(errors="replace"))
    return template.render(context, ions=packed_ions(estimates, overview.parts, room))


def _source(name: str) -> str:
    return (files("o18jax.report") / "templates" / name).read_text(encoding="utf-8")


def _picture(name: str, overview: Overview) -> dict[str, str] | None:
    plot = PLOTS[name]
    figure = plot.draw(overview)
    if figure is None:
        return None
    return {
        "title": plot.title,
        "caption": plot.caption,
        "png": base64.b64encode(figure._repr_png_()).decode(),
    }


def _protein_rows(proteins: Table) -> list[str]:
    """Those with a ratio first. A peptide that gives only a bound is counted too."""
    rows, room = [], _PROTEIN_BYTES
    proteins = proteins | {"peptides": proteins["peptides"] + proteins["bounds"]}
    order = np.lexsort((proteins["protein"], proteins["peptides"] == 0, proteins["status"] != Status.OK))
    proteins = take_rows(proteins, order)
    for row in zip(*(json_column(proteins[name], ".3g") for name in _PROTEIN_COLUMNS), strict=True):
        if (room := room - len(text := to_json(row))) < 0:
            break
        rows.append(text)
    return rows


def _rows(table: Table) -> list[dict[str, Any]]:
    columns = {name: json_column(column, ".6g") for name, column in table.items()}
    return [{name: values[row] for name, values in columns.items()} for row in range(row_count(table))]
