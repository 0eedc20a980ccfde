"""The evidence for one ion, as a figure."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import channel_shifts, channel_starts, peak_distances
from o18jax.data.status import Status
from o18jax.data.tables import Column
from o18jax.report.evidence import summed
from o18jax.report.style import FORM_COLOURS, INK, MUTED, Picture, escaped, style_axes
from o18jax.report.wording import Wording, wording_for

_MOST_TICKS = 16


def draw_ion(one: IonEstimates, parts: Column) -> Picture:
    """Draws one ion's chromatograms, and its summed peaks over the fitted `parts` [part, peak]."""
    words = wording_for(one.settings)
    eluted = len(one.clusters.elution.group(0).get("time", ())) > 0
    figure = Picture(figsize=(9 if eluted else 5.5, 3.4), layout="constrained")
    panels = figure.subplots(1, 1 + eluted, squeeze=False)[0]
    if eluted:
        _draw_chromatograms(style_axes(panels[0], "Time (s)", "Height"), one, parts)
    _draw_cluster(style_axes(panels[-1], words.peak_axis, "Summed height"), one, parts, words)
    figure.suptitle(escaped(_title({name: own[0] for name, own in one.ions.items()}, words)), fontsize=10)
    return figure


def _draw_chromatograms(axes: Axes, one: IonEstimates, parts: Column) -> None:
    label, clusters = one.settings.labelling, one.clusters
    around, used = clusters.elution.group(0), clusters.spectra.group(0)
    axes.axvspan(*used["time"][[0, -1]], color=MUTED, alpha=0.25, linewidth=0, label="used")
    names = {channel: f"+{own[0]} Da" for channel, own in channel_shifts(clusters.ions, label).items()}
    for channel in filter(around.__contains__, label.channels):
        axes.plot(
            around["time"], around[channel], color=FORM_COLOURS[channel], label=names.get(channel, channel)
        )
    if parts[-1].any():
        peaks = np.minimum(parts[0].argmax() + channel_starts(clusters.ions, label)[0], clusters.peaks - 1)
        for channel, heights in zip(label.channels, used["neighbours"][:, peaks].T, strict=True):
            name = "neighbours" if channel == "light" else None
            axes.plot(used["time"], heights, ":", color=FORM_COLOURS[channel], label=name)
    axes.legend(frameon=False, loc="upper left", fontsize=8, handlelength=1.2)


def _draw_cluster(axes: Axes, one: IonEstimates, parts: Column, words: Wording) -> None:
    distances = np.array(peak_distances(one.clusters.ions, one.settings.labelling)[0][: parts.shape[1]])
    peak, parts = np.arange(len(distances)), parts[:, : len(distances)]
    for part, (style, name) in enumerate(zip(words.form_styles, words.forms, strict=True)):
        if style != "single" or parts[part].any():
            axes.bar(peak, parts[part], 0.7, parts[:part].sum(axis=0), color=FORM_COLOURS[style], label=name)
    if parts[-1].any():
        axes.bar(peak, parts[-1], 0.7, parts[:-1].sum(axis=0), color=MUTED, label="neighbours")
    observed, size = summed(one, "height")[0, peak], 6 if len(peak) <= _MOST_TICKS else 4
    axes.plot(peak, observed, "o", color=INK, markerfacecolor="white", markersize=size, label="observed")
    # Nothing is read between distant channels, so the axis is broken there.
    stretches = np.split(peak, np.flatnonzero(np.diff(distances) > 1) + 1)
    for stretch in stretches[1:]:
        axes.axvline(stretch[0] - 0.5, color=MUTED, linewidth=0.8, linestyle=":")
    step = -(-len(peak) // _MOST_TICKS)
    ticks = np.concatenate([stretch[: len(stretch) - (step > 1) : step] for stretch in stretches])
    axes.set_xticks(ticks, list(map(str, distances[ticks])))
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])  # room for the legend
    axes.legend(
        frameon=False,
        fontsize=8,
        ncols=2 if words.is_share else 3,
        loc="upper center",
        handlelength=1.2,
        columnspacing=1,
    )


def _title(ion: dict[str, Any], words: Wording) -> str:
    results = []
    for quantity in words.quantities:
        status, name = ion[quantity.status], quantity.title.lower()
        value, low, high = (format(ion[own], ".1%" if words.is_share else ".3g") for own in quantity.columns)
        if status == Status.OK:
            results.append(f"{status}, {name} {value} ({low} to {high})")
        else:
            results.append(f"{name} {status}" if len(words.quantities) > 1 else status)
    name, space = ion["sequence"] or f"{ion['mass']:.4f} Da", "\n" if len(results) > 1 else " "
    return f"{name}, charge {ion['charge'] or 'unknown'}:{space}{'; '.join(results)}"
