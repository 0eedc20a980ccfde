"""The evidence for single ions, as compact data that the page draws on demand."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from o18jax.data.estimates import Estimates
from o18jax.data.labelling import heavy_peaks
from o18jax.data.status import Status
from o18jax.data.tables import Column, format_numbers, group_numbers, widen
from o18jax.report.wording import wording_for

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)
_MOST_POINTS = 60
_SCALE = 4095  # two letters of base 64
_LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_CORRECTED = {"height": "observed", "neighbours": "observed_neighbours"}
_DESCRIBED = ("run", "cluster", "sequence", "charge", "mass", "protein", "status")


def summed(estimates: Estimates, column: str) -> Column:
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


def packed_ions(estimates: Estimates, parts: Column, listed: Column) -> Iterator[str]:
    """JSON for each ion, with the name that it is `listed` under. Each name's strongest come first, since the
    page may have no room for all."""
    ions, spectra, elution = estimates.ions, estimates.clusters.spectra, estimates.clusters.elution
    words = wording_for(estimates.settings)
    # Ions without a site count as one group, and so come last.
    protein = group_numbers(np.where(ions["status"] == Status.NO_SITE, "", listed))
    order = np.lexsort((-np.nan_to_num(ions["light"] + ions["heavy"]), ions["status"] != Status.OK, protein))
    rank = np.arange(len(order)) - np.searchsorted(protein[order], protein[order])
    cluster = np.concatenate([summed(estimates, "height")[:, None], parts], axis=1)
    cluster /= np.maximum(np.maximum(cluster[:, 0], parts.sum(axis=1)).max(axis=1, initial=0), 1e-30)[
        :, None, None
    ]
    clusters, xics, times = _encode(cluster), np.zeros((0, 4), np.uint8), np.zeros((len(order), 4))
    if "time" in elution.rows and "time" in spectra.rows:
        both = np.nan_to_num(np.column_stack([elution.rows["light"], elution.rows["heavy"]]))
        xics = _encode(
            both
            / np.maximum(elution.reduce(np.maximum, both.max(axis=1, initial=0)), 1e-30)[elution.owners, None]
        )
        times = np.column_stack(
            [
                part.reduce(end, part.rows["time"])
                for part in (elution, spectra)
                for end in (np.minimum, np.maximum)
            ]
        )
    shown = (*_DESCRIBED, *words.columns, "incorporation")
    columns = [_tokens(ions[name], ".4f" if name == "mass" else ".3g") for name in shown]
    columns += [_tokens(heavy_peaks(estimates.clusters.ions, estimates.settings.labelling)), _tokens(listed)]
    described = list(map(",".join, zip(*columns, strict=True)))
    spans = list(map(",".join, zip(*(_tokens(time, ".1f") for time in np.nan_to_num(times).T), strict=True)))
    letters, size, edges = (
        clusters.tobytes().decode(),
        int(np.prod(clusters.shape[1:])),
        elution.offsets.tolist(),
    )
    for row in order[np.argsort(rank, kind="stable")].tolist():
        xic = xics[edges[row] : edges[row + 1] : (edges[row + 1] - edges[row]) // _MOST_POINTS + 1]
        cells = f'"{letters[row * size : (row + 1) * size]}","{xic.tobytes().decode()}"'
        yield f"[{described[row]},{cells},[{spans[row]}]]"


def _tokens(column: Column, style: str = "d") -> list[str]:
    """Each value as JSON."""
    if column.dtype.kind == "f":
        return format_numbers(column, style, "null")
    return json.dumps(column.tolist(), separators=("\n", "")).replace("<", r"\u003c")[1:-1].splitlines()


def _encode(shares: Column) -> Column:
    levels = (np.clip(shares, 0, 1) * _SCALE).round().astype(np.int16)
    return np.asarray(_LETTERS[np.stack([levels // 64, levels % 64], axis=-1)])
