"""The evidence for single ions, as compact data that the page draws on demand."""

import json
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import heavy_peaks
from o18jax.data.status import Status
from o18jax.data.tables import (
    Column,
    Ragged,
    expand_ranges,
    format_numbers,
    group_numbers,
    offsets_from,
    widen,
)
from o18jax.report.wording import wording_for

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)
_MOST_POINTS = 60
_BLOCK = 2000  # ions that are packed at once, until the page is full
_SCALE = 4095  # two letters of base 64
_LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_CORRECTED = {"height": "observed", "neighbours": "observed_neighbours"}
_DESCRIBED = ("run", "cluster", "sequence", "charge", "mass", "protein", "status")


def summed(estimates: IonEstimates, column: str) -> Column:
    """The `height`, or the `neighbours` in it, summed over the spectra [ion, peak]. Where a response was
    learnt, they are corrected for it."""
    spectra, peaks = estimates.clusters.spectra, estimates.clusters.peaks
    if (corrected := estimates.details.get(_CORRECTED[column])) is not None:
        return np.nan_to_num(widen(corrected[:, :peaks], peaks))
    if column not in spectra.rows:
        return np.zeros((len(estimates), peaks))
    owners, seen = spectra.owners, (spectra.rows["height"] > 0) & (spectra.rows[column] > 0)
    by_peak = np.where(seen, spectra.rows[column], 0).T
    return np.column_stack([np.bincount(owners, values, len(estimates)) for values in by_peak]).astype(float)


def to_json(value: Any) -> str:
    """Safe inside a script element."""
    return _ENCODER.encode(value).replace("<", r"\u003c")


def json_column(column: Column, style: str = ".4g") -> list[Any]:
    if column.dtype.kind != "f":
        return list(column.tolist())
    return list(json.loads(f"[{','.join(format_numbers(column, style, 'null'))}]"))


def packed_ions(estimates: IonEstimates, parts: Column, listed: Column) -> Iterator[str]:
    """JSON for each ion, with the name that it is `listed` under. Each name's strongest come first, since the
    page may have no room for all."""
    ions, words = estimates.ions, wording_for(estimates.settings)
    # Ions without a site count as one group, and so come last.
    protein = group_numbers(np.where(ions["status"] == Status.NO_SITE, "", listed))
    order = np.lexsort((-np.nan_to_num(ions["light"] + ions["heavy"]), ions["status"] != Status.OK, protein))
    rank = np.arange(len(order)) - np.searchsorted(protein[order], protein[order])
    order, heights = order[np.argsort(rank, kind="stable")], summed(estimates, "height")
    described = {name: ions[name] for name in (*_DESCRIBED, *words.columns, "incorporation")}
    described["heavy_peak"] = heavy_peaks(estimates.clusters.ions, estimates.settings.labelling)
    described["listed"] = listed
    spectra = estimates.clusters.spectra
    used = Ragged(spectra.offsets, {name: spectra.rows[name] for name in spectra.rows.keys() & {"time"}})
    for start in range(0, len(order), _BLOCK):
        rows = order[start : start + _BLOCK]
        cells = [
            _tokens(column[rows], ".4f" if name == "mass" else ".3g") for name, column in described.items()
        ]
        cells.append(_packed_clusters(heights[rows], parts[rows]))
        cells += _packed_elution(estimates.clusters.elution.take(rows), used.take(rows))
        yield from (f"[{','.join(ion)}]" for ion in zip(*cells, strict=True))


def _packed_clusters(heights: Column, parts: Column) -> list[str]:
    """The heights [ion, peak] and then the fitted parts, as shares of the tallest."""
    top = np.maximum(heights, parts.sum(axis=1)).max(axis=1, initial=1e-30)
    letters = _encode(np.concatenate([heights[:, None], parts], axis=1) / top[:, None, None])
    return _quoted(letters, np.arange(len(top) + 1) * letters[0].size)


def _packed_elution(elution: Ragged, used: Ragged) -> list[list[str]]:
    """Each ion's light and heavy chromatogram; and the first and last time of those, and of what was used."""
    count = len(elution.counts)
    if "time" not in elution.rows or "time" not in used.rows:
        return [['""'] * count, ["[0.0,0.0,0.0,0.0]"] * count]
    light, heavy = np.nan_to_num(elution.rows["light"]), np.nan_to_num(elution.rows["heavy"])
    top, step = elution.reduce(np.maximum, np.maximum(light, heavy)), elution.counts // _MOST_POINTS + 1
    points = -(-elution.counts // step)
    shown = elution.offsets[:-1].repeat(points) + expand_ranges(0 * points, points) * step.repeat(points)
    shares = np.column_stack([light[shown], heavy[shown]]) / np.maximum(top, 1e-30).repeat(points)[:, None]
    ends = (
        part.reduce(end, part.rows["time"]) for part in (elution, used) for end in (np.minimum, np.maximum)
    )
    times = zip(*(_tokens(np.nan_to_num(time), ".1f") for time in ends), strict=True)
    return [_quoted(_encode(shares), 4 * offsets_from(points)), [f"[{','.join(ion)}]" for ion in times]]


def _quoted(letters: Column, edges: Column) -> list[str]:
    text = letters.tobytes().decode()
    return [f'"{text[start:stop]}"' for start, stop in pairwise(edges.tolist())]


def _tokens(column: Column, style: str = "d") -> list[str]:
    """Each value as JSON."""
    if column.dtype.kind == "f":
        return format_numbers(column, style, "null")
    return json.dumps(column.tolist(), separators=("\n", "")).replace("<", r"\u003c")[1:-1].splitlines()


def _encode(shares: Column) -> Column:
    levels = (np.clip(shares, 0, 1) * _SCALE).round().astype(np.int16)
    return np.asarray(_LETTERS.take(np.stack([levels >> 6, levels & 63], axis=-1)))
