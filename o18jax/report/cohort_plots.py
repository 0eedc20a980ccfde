"""The plots of a cohort. Each function returns None if its plot would be empty."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from o18jax.data.status import Status
from o18jax.data.tables import group_numbers
from o18jax.report.plotted import Plotted
from o18jax.report.style import HEAVY, INK, LIGHT, MUTED, Picture, as_ratios, dots, escaped, new_plot

_MOST_NAMED = 8  # with more runs, the alignment curves share one colour and have no legend


def alignment(plotted: Plotted) -> Picture | None:
    curves = plotted.tables.get("alignments", {})
    if not (names := list(dict.fromkeys(curves.get("run", ())))):
        return None
    figure, axes = new_plot("Consensus time (min)", "The run's time less the consensus (s)")
    consensus, time = (curves[column].reshape(len(names), -1) for column in ("consensus", "time"))
    alike = {} if len(names) <= _MOST_NAMED else {"color": LIGHT, "alpha": max(len(names) ** -0.5, 0.15)}
    lines = axes.plot(consensus.T / 60, (time - consensus).T, linewidth=1.3, **alike)
    if not alike:
        axes.legend(lines, [escaped(name[:24]) for name in names], frameon=False, fontsize=8, ncols=2)
    return figure


def completeness(plotted: Plotted) -> Picture | None:
    table = plotted.tables.get("completeness")
    if not table or len(table["samples"]) < 2 or not table["with_transfers"].any():
        return None
    figure, axes = new_plot("In at least so many samples", "Ions with a ratio")
    style = "o-" if len(table["samples"]) < 30 else "-"
    if (table["with_transfers"] > table["identified"]).any():
        axes.plot(table["samples"], table["with_transfers"], style, color=HEAVY, label="with transfers")
    axes.plot(table["samples"], table["identified"], style, color=LIGHT, label="identified")
    axes.set_ylim(0, 1.08 * table["with_transfers"][0])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure


def runs(plotted: Plotted) -> Picture | None:
    if not (table := plotted.tables.get("runs")):
        return None
    figure, axes = new_plot("Run, as in runs.tsv", "Share")
    place = np.arange(len(table["run"])) + 1
    ok_share = table["ok"] / np.maximum(table["ions"], 1)
    axes.plot(place, ok_share, "o", markersize=4, color=LIGHT, label="ions that are ok")
    axes.plot(place, table["incorporation"], "s", markersize=4, color=HEAVY, label="incorporation")
    if (failed := table["status"] != "ok").any():
        axes.plot(place[failed], np.full(failed.sum(), 0.03), "x", color=INK, label="failed")
    axes.set_ylim(0, 1.03)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9, loc="center right")
    return figure


def agreement(plotted: Plotted) -> Picture | None:
    proteins = plotted.tables.get("proteins", {})
    if "light_condition" not in proteins:
        return None
    ok = proteins["status"] == Status.OK
    light, heavy = proteins["light_condition"][ok], proteins["heavy_condition"][ok]
    value = proteins["log2_ratio"][ok] * np.where(light <= heavy, 1, -1)  # a swap is turned back
    pairs = np.minimum(light, heavy), np.maximum(light, heavy)
    group = group_numbers(proteins["protein"][ok], *pairs)  # the replicates of a protein and comparison
    others = np.bincount(group)[group] - 1
    if not others.any():
        return None
    figure, axes = new_plot("Mean of the other replicates", "Protein ratio in one sample")
    rest = (np.bincount(group, value)[group] - value)[others > 0] / others[others > 0]
    dots(axes, rest, value[others > 0], LIGHT)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.6)
    as_ratios(axes.xaxis)
    as_ratios(axes.yaxis)
    return figure


def volcano(plotted: Plotted) -> Picture | None:
    tests = plotted.tables.get("comparisons")
    if not tests or not np.isfinite(tests["p"] + tests["log2_ratio"]).any():
        return None
    names = list(dict.fromkeys(tests["comparison"]))
    x_label = escaped(names[0][:50]) if len(names) == 1 else "Ratio, in all comparisons"
    figure, axes = new_plot(x_label, "-log10 p")
    height = -np.log10(np.maximum(tests["p"], 1e-300))
    for own, colour, label in ((tests["q"] >= 0.05, MUTED, "others"), (tests["q"] < 0.05, HEAVY, "q < 0.05")):
        axes.plot(tests["log2_ratio"][own], height[own], ".", color=colour, label=label)
    if (bound := (tests.get("bound", "") != "") & (tests["p"] >= 0)).any():
        x, y = tests["log2_ratio"][bound], height[bound]
        axes.plot(x, y, "D", markersize=6, color=INK, fillstyle="none", markeredgewidth=0.6, label="a bound")
    reach = max(np.nanmax(np.abs(tests["log2_ratio"])) * 1.1, 1.1)
    axes.set_xlim(-reach, reach)
    as_ratios(axes.xaxis)
    axes.legend(frameon=False, fontsize=9, loc="lower right")
    return figure
