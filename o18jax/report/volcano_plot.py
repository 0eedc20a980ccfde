"""The volcano plot of one comparison, as a figure. The page draws its own, whose points can be clicked."""

import numpy as np

from o18jax.data.settings import check_choice
from o18jax.data.tables import take_rows
from o18jax.report.findings import FINDING_Q, comparisons_in, sorted_tests
from o18jax.report.plotted import Plotted
from o18jax.report.style import HEAVY, INK, MUTED, Picture, as_ratios, name_points, new_plot, short
from o18jax.report.wording import SITES, Level

_MOST_NAMED = 10


def volcano(plotted: Plotted) -> Picture | None:
    return _volcano(plotted, next(level for level in plotted.words.levels if level != SITES))


def site_volcano(plotted: Plotted) -> Picture | None:
    return _volcano(plotted, SITES)


def _volcano(plotted: Plotted, level: Level) -> Picture | None:
    if not (stored := plotted.tables.get(level.tests)):
        return None
    stored = take_rows(stored, np.isfinite(stored["p"] + stored["log2_ratio"]))  # an F-test has no ratio
    if not (names := comparisons_in(stored)):
        return None
    comparison = names[0] if plotted.comparison is None else plotted.comparison
    check_choice("comparison", comparison, names)
    tests = sorted_tests(take_rows(stored, stored["comparison"] == comparison), level, plotted.words)
    figure, axes = new_plot(f"{plotted.words.change}, {short(comparison, 40)}", "-log10 p")
    axes.set_position((0.145, 0.16, 0.825, 0.75))  # the legend goes above, where it hides no point
    x, y, found = tests["log2_ratio"], -np.log10(np.maximum(tests["p"], 1e-300)), tests["q"] < FINDING_Q
    axes.plot(x[~found], y[~found], ".", color=MUTED, label="others")
    axes.plot(x[found], y[found], ".", color=HEAVY, label=f"q < {FINDING_Q}")
    if (bound := tests["bound"] != "").any():
        axes.plot(
            x[bound],
            y[bound],
            "D",
            markersize=6,
            color=INK,
            fillstyle="none",
            markeredgewidth=0.6,
            label="a bound",
        )
    reach = max(np.abs(x).max() * 1.25, 1.1)
    axes.set(xlim=(-reach, reach), ylim=(0, max(1.08 * y.max(), 2)))
    as_ratios(axes.xaxis)
    figure.legend(frameon=False, fontsize=8, loc="upper right", ncols=3)
    name_points(axes, list(zip(x[found], y[found], tests["label"][found], strict=True))[:_MOST_NAMED])
    return figure
