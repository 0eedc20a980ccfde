"""The evidence for single ions: as a figure, and as compact data that the page draws on demand."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from o18jax.data.estimates import Estimates
from o18jax.data.status import Status
from o18jax.data.tables import Column, format_numbers, group_numbers, widen
from o18jax.report.style import HEAVY, INK, LIGHT, MUTED, SINGLE, Picture, dress, plain

_ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)
_MOST_POINTS = 60
_SCALE = 4095  # two letters of base 64
_LETTERS = np.frombuffer(b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", np.uint8)
_SHOWN = (
    "run",
    "cluster",
    "sequence",
    "charge",
    "mass",
    "protein",
    "status",
    "ratio",
    "ratio_low",
    "ratio_high",
    "incorporation",
)


def observed(estimates: Estimates) -> Column:
    """Heights [ion, peak] summed over the spectra, after the response's correction where one was learnt."""
    spectra, corrected = estimates.clusters.spectra, estimates.details.get("observed")
    if corrected is None:
        return spectra.reduce(np.add, np.nan_to_num(spectra.rows["height"]))
    return np.nan_to_num(widen(corrected[:, : estimates.clusters.peaks], estimates.clusters.peaks))


def draw_ion(one: Estimates, parts: Column) -> Picture:
    ion = {name: column[0] for name, column in one.ions.items()}
    around = one.clusters.elution.group(0)
    used = one.clusters.spectra.group(0)
    eluted = len(around.get("time", ())) > 0
    figure = Picture(figsize=(9 if eluted else 5.5, 3.4), layout="constrained")
    panels = figure.subplots(1, 1 + eluted, squeeze=False)[0]
    if eluted:
        dress(panels[0], "Time (s)", "Height")
        panels[0].axvspan(*used["time"][[0, -1]], color=MUTED, alpha=0.25, linewidth=0, label="used")
        for channel, colour, label in (("light", LIGHT, "light"), ("heavy", HEAVY, "+4 Da")):
            panels[0].plot(around["time"], around[channel], color=colour, label=label)
        panels[0].legend(frameon=False)
    axes, peak = dress(panels[-1], "Peak (Da above light)", "Summed height"), np.arange(parts.shape[1])
    for atoms, (colour, label) in enumerate(((LIGHT, "no 18O"), (SINGLE, "one 18O"), (HEAVY, "two 18O"))):
        axes.bar(peak, parts[atoms], 0.7, parts[:atoms].sum(axis=0), color=colour, label=label)
    axes.plot(peak, observed(one)[0], "o", color=INK, markerfacecolor="white", label="observed")
    axes.legend(frameon=False)
    ratio = (
        f", heavy/light {ion['ratio']:.3g} ({ion['ratio_low']:.3g} to {ion['ratio_high']:.3g})"
        if ion["status"] == Status.OK
        else ""
    )
    figure.suptitle(
        plain(
            f"{ion['sequence'] or format(ion['mass'], '.4f') + ' Da'}, charge {ion['charge'] or 'unknown'}: "
            f"{ion['status']}{ratio}"
        ),
        fontsize=10,
    )
    return figure


def packed_ions(estimates: Estimates, parts: Column, budget: int) -> list[str]:
    """JSON for as many ions as fit in the budget of bytes. Each protein's strongest come first."""
    kept = []
    for record in _records(estimates, parts):
        kept.append(to_json(record))
        if (budget := budget - len(kept[-1]) - 1) < 0:
            return kept[:-1]
    return kept


def to_json(value: Any) -> str:
    """Safe inside a script element."""
    return _ENCODER.encode(value).replace("<", r"\u003c")


def json_column(column: Column, style: str = ".4g") -> list[Any]:
    if column.dtype.kind != "f":
        return list(column.tolist())
    return list(json.loads(f"[{','.join(format_numbers(column, style, 'null'))}]"))


def _records(estimates: Estimates, parts: Column) -> Iterator[list[Any]]:
    ions, spectra, elution = estimates.ions, estimates.clusters.spectra, estimates.clusters.elution
    protein = group_numbers(ions["protein"])
    order = np.lexsort((-np.nan_to_num(ions["light"] + ions["heavy"]), ions["status"] != Status.OK, protein))
    rank = np.arange(len(order)) - np.searchsorted(protein[order], protein[order])
    cluster = np.concatenate([observed(estimates)[:, None], parts], axis=1)
    cluster /= np.maximum(np.maximum(cluster[:, 0], parts.sum(axis=1)).max(axis=1, initial=0), 1e-30)[
        :, None, None
    ]
    clusters, traces, times = _encode(cluster), np.zeros((0, 4), np.uint8), np.zeros((len(order), 4))
    if "time" in elution.rows and "time" in spectra.rows:
        both = np.nan_to_num(np.column_stack([elution.rows["light"], elution.rows["heavy"]]))
        traces = _encode(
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
    described = list(
        zip(*(json_column(ions[name], ".4f" if name == "mass" else ".3g") for name in _SHOWN), strict=True)
    )
    spans, edges = np.nan_to_num(times).round(1).tolist(), elution.offsets.tolist()
    for row in order[np.argsort(rank, kind="stable")].tolist():
        trace = traces[edges[row] : edges[row + 1] : (edges[row + 1] - edges[row]) // _MOST_POINTS + 1]
        yield [*described[row], clusters[row].tobytes().decode(), trace.tobytes().decode(), spans[row]]


def _encode(shares: Column) -> Column:
    levels = (np.clip(shares, 0, 1) * _SCALE).round().astype(np.int16)
    return np.asarray(_LETTERS[np.stack([levels // 64, levels % 64], axis=-1)])
