"""The plots of a cohort's runs. Each function returns None if its plot would be empty."""

import numpy as np
from matplotlib.ticker import MaxNLocator, PercentFormatter

from o18jax.report.plotted import Plotted
from o18jax.report.style import HEAVY, LIGHT, Picture, as_powers, name_points, new_plot, short

_MOST_CURVES_NAMED = 8  # with more runs, the curves share one colour and only the farthest are named
_MOST_RUNS_NAMED = 16


def alignment(plotted: Plotted) -> Picture | None:
    curves = plotted.tables.get("alignments", {})
    if not (names := list(dict.fromkeys(curves.get("run", ())))):
        return None
    figure, axes = new_plot("Consensus time (min)", "The run's time less the consensus (s)")
    consensus, time = (curves[column].reshape(len(names), -1) for column in ("consensus", "time"))
    minutes, shift = consensus / 60, time - consensus
    if len(names) <= _MOST_CURVES_NAMED:
        lines = axes.plot(minutes.T, shift.T, linewidth=1.3)
        axes.legend(lines, list(map(short, names)), frameon=False, fontsize=8, ncols=2)
        return figure
    axes.plot(minutes.T, shift.T, linewidth=1.3, color=LIGHT, alpha=max(len(names) ** -0.5, 0.15))
    widest = np.abs(shift).argmax(axis=1)
    farthest = np.argsort(-np.abs(shift).max(axis=1))[:5]
    name_points(axes, ((minutes[run, widest[run]], shift[run, widest[run]], names[run]) for run in farthest))
    return figure


def completeness(plotted: Plotted) -> Picture | None:
    table = plotted.tables.get("completeness")
    if not table or len(table["samples"]) < 2 or not table["with_transfers"].any():
        return None
    figure, axes = new_plot("Minimum number of samples", "Ions with a ratio")
    style = "o-" if len(table["samples"]) < 30 else "-"
    if (table["with_transfers"] > table["identified"]).any():
        axes.plot(table["samples"], table["with_transfers"], style, color=HEAVY, label="with transfers")
    axes.plot(table["samples"], table["identified"], style, color=LIGHT, label="identified")
    axes.set_ylim(0, 1.08 * table["with_transfers"][0])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend(frameon=False, fontsize=9, loc="lower left")
    return figure


def runs(plotted: Plotted) -> Picture | None:
    table = plotted.tables.get("runs", {})
    if not table or not (done := table["status"] == "ok").any():
        return None
    has_signal = "signal" in table  # which the results of earlier releases lack
    figure, axes = new_plot("Median intensity" if has_signal else "Ions", "Ions that are ok")
    x = np.log10(np.fmax(table["signal" if has_signal else "ions"][done], 1))
    y, names = (table["ok"] / np.fmax(table["ions"], 1))[done], table["run"][done]
    warned = table.get("warning", np.full(len(done), ""))[done] != ""
    axes.plot(x[~warned], y[~warned], "o", markersize=4, color=LIGHT, alpha=0.7)
    axes.plot(x[warned], y[warned], "D", markersize=5, color=HEAVY)
    axes.set(xlim=(np.floor(x.min() - 0.1), np.ceil(x.max() + 0.1)), ylim=(-0.03, 1.05))
    as_powers(axes.xaxis)
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    named = np.lexsort((y, ~warned))[
        : _MOST_RUNS_NAMED if len(x) <= _MOST_RUNS_NAMED else max(warned.sum(), 3)
    ]
    name_points(axes, zip(x[named], y[named], names[named], strict=True))
    return figure
