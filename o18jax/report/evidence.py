"""The evidence for single ions, as compact data that the page draws on demand."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import heavy_peaks
from o18jax.data.status import Status
from o18jax.data.tables import Column, Ragged, expand_ranges, group_numbers, offsets_from, widen
from o18jax.report.json_text import json_records, json_values
from o18jax.report.wording import wording_for

_MOST_POINTS = 60  # of one ion chromatogram
_BLOCK = 2000  # ions are packed this many at a time, so that the work can stop once the page is full
_SCALE = 4095  # the largest number that two letters of base 64 hold
_LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_CORRECTED = {"height": "observed", "neighbours": "observed_neighbours"}
_DESCRIBED = ("run", "cluster", "sequence", "charge", "mass", "protein", "status")


def summed(estimates: IonEstimates, column: str) -> Column:
    """The spectra's `height` or `neighbours`, summed [ion, peak] and corrected for any learnt response."""
    spectra, peaks = estimates.clusters.spectra, estimates.clusters.peaks
    if (corrected := estimates.details.get(_CORRECTED[column])) is not None:
        return np.nan_to_num(widen(corrected[:, :peaks], peaks))
    if column not in spectra.rows:
        return np.zeros((len(estimates), peaks))
    owners, seen = spectra.owners, (spectra.rows["height"] > 0) & (spectra.rows[column] > 0)
    by_peak = np.where(seen, spectra.rows[column], 0).T
    return np.column_stack([np.bincount(owners, values, len(estimates)) for values in by_peak]).astype(float)


def packed_ions(estimates: IonEstimates, parts: Column, listed: Column) -> Iterator[str]:
    """Yields a JSON record for each ion. `listed` holds the name of the page's row that each belongs to.

    The page may have no room for all ions, so every row's strongest comes first, then its second, and so on.
    """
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
    used = Ragged(spectra.offsets, {"time": spectra.rows["time"]} if "time" in spectra.rows else {})
    for start in range(0, len(order), _BLOCK):
        rows = order[start : start + _BLOCK]
        cells = [json_values(described[name][rows], ".4f" if name == "mass" else ".3g") for name in described]
        cells.append(_packed_clusters(heights[rows], parts[rows]))
        cells += _packed_elution(estimates.clusters.elution.take(rows), used.take(rows))
        yield from json_records(cells)


def _packed_clusters(heights: Column, parts: Column) -> list[str]:
    """For each ion, a JSON string of its heights and then its fitted parts, as shares of the tallest peak."""
    top = np.maximum(heights, parts.sum(axis=1)).max(axis=1, initial=1e-30)
    letters = _encode(np.concatenate([heights[:, None], parts], axis=1) / top[:, None, None])
    return _quoted(letters, np.arange(len(top) + 1) * letters[0].size)


def _packed_elution(elution: Ragged, used: Ragged) -> list[list[str]]:
    """Two JSON cells for each ion: its chromatograms; and their time range, with that of the used spectra."""
    count = len(elution.counts)
    if "time" not in elution.rows or "time" not in used.rows:
        return [['""'] * count, ["[0.0,0.0,0.0,0.0]"] * count]
    light, heavy = np.nan_to_num(elution.rows["light"]), np.nan_to_num(elution.rows["heavy"])
    top, step = elution.reduce(np.maximum, np.maximum(light, heavy)), elution.counts // _MOST_POINTS + 1
    points = -(-elution.counts // step)
    shown = elution.offsets[:-1].repeat(points) + expand_ranges(0 * points, points) * step.repeat(points)
    shares = np.column_stack([light[shown], heavy[shown]]) / np.maximum(top, 1e-30).repeat(points)[:, None]
    parts, extremes = (elution, used), (np.minimum, np.maximum)
    ends = [part.reduce(extreme, part.rows["time"]) for part in parts for extreme in extremes]
    times = json_records(json_values(np.nan_to_num(time), ".1f") for time in ends)
    return [_quoted(_encode(shares), 4 * offsets_from(points)), list(times)]


def _quoted(letters: Column, edges: Column) -> list[str]:
    """Cuts the letters at the `edges` into JSON strings."""
    text = letters.tobytes().decode()
    return [f'"{text[start:stop]}"' for start, stop in pairwise(edges.tolist())]


def _encode(shares: Column) -> Column:
    """Each share as two letters of base 64 [..., 2], which `decode` in report.js reads."""
    levels = (np.clip(shares, 0, 1) * _SCALE).round().astype(np.int16)
    return np.asarray(_LETTERS.take(np.stack([levels >> 6, levels & 63], axis=-1)))
