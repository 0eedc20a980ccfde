"""The evidence for one ion, as a figure."""

import numpy as np

from o18jax.data.estimates import IonEstimates
from o18jax.data.labelling import channel_starts
from o18jax.data.status import Status
from o18jax.data.tables import Column
from o18jax.report.evidence import summed
from o18jax.report.style import HEAVY, INK, LIGHT, MUTED, SINGLE, Picture, escaped, style_axes
from o18jax.report.wording import wording_for


def draw_ion(one: IonEstimates, parts: Column) -> Picture:
    """Draws one ion's chromatograms, and its summed peaks over the fitted `parts` [part, peak]."""
    ion = {name: column[0] for name, column in one.ions.items()}
    words, [shift] = (
        wording_for(one.settings, one.ions),
        channel_starts(one.clusters.ions, one.settings.labelling)[:, -1],
    )
    around = one.clusters.elution.group(0)
    used = one.clusters.spectra.group(0)
    eluted = len(around.get("time", ())) > 0
    figure = Picture(figsize=(9 if eluted else 5.5, 3.4), layout="constrained")
    panels = figure.subplots(1, 1 + eluted, squeeze=False)[0]
    if eluted:
        style_axes(panels[0], "Time (s)", "Height")
        panels[0].axvspan(*used["time"][[0, -1]], color=MUTED, alpha=0.25, linewidth=0, label="used")
        for channel, colour, label in (("light", LIGHT, "light"), ("heavy", HEAVY, f"+{shift} Da")):
            panels[0].plot(around["time"], around[channel], color=colour, label=label)
        if parts[-1].any():
            light, heavy = used["neighbours"][:, parts[0].argmax() + np.array([0, shift])].T
            panels[0].plot(used["time"], light, ":", color=LIGHT, label="neighbours")
            panels[0].plot(used["time"], heavy, ":", color=HEAVY)
        panels[0].legend(frameon=False, loc="upper left", fontsize=8, handlelength=1.2)
    axes, peak = style_axes(panels[-1], "Peak (Da above light)", "Summed height"), np.arange(parts.shape[1])
    for part, (colour, label) in enumerate(zip((LIGHT, SINGLE, HEAVY), words.forms, strict=True)):
        if colour != SINGLE or shift > 2:
            axes.bar(peak, parts[part], 0.7, parts[:part].sum(axis=0), color=colour, label=label)
    if parts[-1].any():
        axes.bar(peak, parts[-1], 0.7, parts[:-1].sum(axis=0), color=MUTED, label="neighbours")
    axes.plot(peak, summed(one, "height")[0], "o", color=INK, markerfacecolor="white", label="observed")
    axes.legend(frameon=False)
    style = ".1%" if words.is_share else ".3g"
    value, low, high = (format(ion[name], style) for name in words.quantity.columns)
    result = (
        f", {words.quantity.title.lower()} {value} ({low} to {high})" if ion["status"] == Status.OK else ""
    )
    name = ion["sequence"] or f"{ion['mass']:.4f} Da"
    title = f"{name}, charge {ion['charge'] or 'unknown'}: {ion['status']}{result}"
    figure.suptitle(escaped(title), fontsize=10)
    return figure
