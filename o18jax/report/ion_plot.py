"""The evidence for one ion, as a figure."""

import numpy as np

from o18jax.data.estimates import Estimates
from o18jax.data.status import Status
from o18jax.data.tables import Column
from o18jax.report.evidence import observed
from o18jax.report.style import HEAVY, INK, LIGHT, MUTED, SINGLE, Picture, dress, plain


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
