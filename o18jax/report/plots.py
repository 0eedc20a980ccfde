"""The plots of a job's ions, and the table of all plots. A plot's function returns None if it is empty."""

from base64 import b64encode
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from o18jax.data.calibration import KNOTS, Calibration
from o18jax.data.status import Status
from o18jax.data.tables import Column, row_count
from o18jax.report.cohort_plots import alignment, completeness, runs
from o18jax.report.plotted import DrawnPlot, Pictures, Plotted
from o18jax.report.sample_plots import agreement, correlation, pca, pca_batch
from o18jax.report.style import INK, LIGHT, MEDIUM, MUTED, Picture, as_powers, as_ratios, dots, new_plot
from o18jax.report.volcano_plot import site_volcano, volcano

_MOST_CURVES = 40
OF_A_COMPARISON = ("volcano", "site_volcano")
_OF_A_LABEL = ("ratios", "incorporation", "intensity")  # without a label, these would suggest a bias


class Plot(NamedTuple):
    draw: Callable[[Plotted], Picture | None]
    title: str  # "{}" stands for the quantity that the label measures
    caption: str
    needs: str  # what the results must hold for this plot, as an error message names it


def draw_all(plotted: Plotted) -> Pictures:
    """Draws every plot that has something to show, as a PNG. The page draws its own volcano plots."""
    left_out = OF_A_COMPARISON if plotted.labelled else OF_A_COMPARISON + _OF_A_LABEL
    return {
        name: DrawnPlot(
            plot.title.format(plotted.words.quantity.title),
            plot.caption,
            b64encode(figure._repr_png_()).decode(),
        )
        for name, plot in PLOTS.items()
        if name not in left_out and (figure := plot.draw(plotted)) is not None
    }


def ratios(plotted: Plotted) -> Picture | None:
    values = _values(plotted)[plotted.ions["status"] == Status.OK]
    if not len(values):
        return None
    figure, axes = new_plot(plotted.words.quantity.title, "Ions")
    if plotted.words.is_share:
        histogram = np.histogram(values, 50, (0, max(values.max(), 0.1)))
        axes.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    else:
        reach = max(np.quantile(np.abs(values), 0.998), 1.0) + 0.3
        histogram = np.histogram(values.clip(-reach, reach), 41 if len(values) < 300 else 81, (-reach, reach))
        axes.axvline(0, color=INK, linewidth=0.6, linestyle=":")
        as_ratios(axes.xaxis)
    axes.stairs(*histogram, fill=True, color=LIGHT, label=plotted.words.quantity.title)
    for quantity in plotted.words.quantities[1:]:
        further = np.log2(plotted.ions[quantity.column][plotted.ions[quantity.status] == Status.OK])
        counts, edges = np.histogram(further.clip(*histogram[1][[0, -1]]), histogram[1])
        axes.stairs(counts, edges, color=MEDIUM, linewidth=1.5, label=quantity.title)
        axes.set(xlabel="Ratio", ylim=(0, 1.25 * max(counts.max(), histogram[0].max())))
        axes.legend(frameon=False, fontsize=8, ncols=2, loc="upper right")
    axes.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


def incorporation(plotted: Plotted) -> Picture | None:
    if not plotted.exchanging:  # every ion's incorporation is then the given purity
        return None
    figure, axes = new_plot("Incorporation (18O share per site)", plotted.words.quantity.title)
    axes.set_xlim(0, 1.02)
    return figure if _scatter_ratios(axes, plotted, plotted.ions["incorporation"]) else None


def intensity(plotted: Plotted) -> Picture | None:
    figure, axes = new_plot("Light + heavy intensity", plotted.words.quantity.title)
    whole = plotted.ions["light"] + plotted.ions["heavy"]
    as_powers(axes.xaxis)
    return figure if _scatter_ratios(axes, plotted, np.log10(np.where(whole > 0, whole, np.nan))) else None


def mass_error(plotted: Plotted) -> Picture | None:
    if not row_count(plotted.peaks):
        return None
    figure, axes = new_plot("Peak height", "m/z error after the offset (ppm)")
    dots(axes, np.log10(plotted.peaks["height"]), plotted.peaks["mz_error"], LIGHT)
    axes.axhline(0, color=INK, linewidth=0.6)
    as_powers(axes.xaxis)
    return figure


def noise(plotted: Plotted) -> Picture | None:
    def curve(learnt: Calibration, level: Column) -> Column:
        return np.asarray(100 * np.sqrt(np.polynomial.polynomial.polyval(level, learnt.noise**2)) / level)

    return _curves(plotted, "noise", "Noise of one height (%)", curve)


def response(plotted: Plotted) -> Picture | None:
    return _curves(plotted, "response", "Measured / true height", Calibration.gain)


def _values(plotted: Plotted) -> Column:
    """Each ion's log2 ratio or its share."""
    return plotted.ions["value"] if plotted.words.is_share else np.log2(plotted.ions["value"])


def _scatter_ratios(axes: Axes, plotted: Plotted, x: Column) -> bool:
    """Plots the ions' values against `x`, and returns whether the plot says anything."""
    ions, value = plotted.ions, _values(plotted)
    ok = ions["status"] == Status.OK
    paired = ~np.isin(ions["status"], [Status.C_TERMINAL, Status.LIGHT_ONLY, Status.HEAVY_ONLY])
    shown = paired & np.isfinite(x + value) & (ok | (np.abs(value) < 6))
    dots(axes, x[shown & ~ok], value[shown & ~ok], MUTED)
    dots(axes, x[shown & ok], value[shown & ok], LIGHT)
    if plotted.words.is_share:
        axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    else:
        axes.set_ylim(min(value[shown].min(initial=0), -1) - 0.3, max(value[shown].max(initial=0), 1) + 0.3)
        as_ratios(axes.yaxis)
    return bool(shown.any())


def _curves(
    plotted: Plotted, name: str, label: str, curve: Callable[[Calibration, Column], Column]
) -> Picture | None:
    """Plots a curve of each run's calibration, leaving out runs in which the part `name` was not learnt."""
    learnt = [calibration for calibration in plotted.calibration.values() if name not in calibration.defaults]
    if not learnt:
        return None
    figure, axes = new_plot("Height, in detection limits", label)
    level = np.geomspace(2, KNOTS[-2], 100)
    alpha = max(len(learnt) ** -0.5, 0.3)
    for calibration in learnt[:: len(learnt) // _MOST_CURVES + 1]:
        axes.plot(np.log10(level), curve(calibration, level), color=LIGHT, alpha=alpha)
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    as_powers(axes.xaxis)
    return figure


PLOTS = {
    "ratios": Plot(ratios, "Distribution", "Only the ions that are ok are counted.", "an ok ion"),
    "incorporation": Plot(
        incorporation,
        "{} against incorporation",
        "Blue is ok, grey is not. A slope would mean that labelling biases the ratios.",
        "a sample with labelled C-termini",
    ),
    "intensity": Plot(
        intensity,
        "{} against intensity",
        "Blue is ok, grey is not. Weak ions should scatter more, but not drift.",
        "an ion with both channels",
    ),
    "mass_error": Plot(
        mass_error,
        "Mass error",
        "Each dot is one channel's monoisotopic peak.",
        "clusters extracted from spectra",
    ),
    "noise": Plot(
        noise, "Learnt noise", "It sets each height's weight.", "the model robust, and enough clusters"
    ),
    "response": Plot(
        response,
        "Learnt response",
        "Below 1, peaks read low. The results are corrected for it.",
        "the model robust, and enough clusters",
    ),
    "runs": Plot(
        runs, "Quality by run", "Orange runs have a warning. Failed runs are not shown.", "a cohort"
    ),
    "correlation": Plot(
        correlation,
        "Correlation between samples",
        "Label swaps are turned back. A blue row among its replicates may have been entered backwards.",
        "a cohort of several samples with proteins in common",
    ),
    "pca": Plot(
        pca,
        "Principal components, by condition",
        "Replicates should lie together. Label swaps are turned back, and keep a colour of their own.",
        "a cohort of three samples with proteins in common",
    ),
    "pca_batch": Plot(
        pca_batch,
        "Principal components, by batch",
        "Batches that lie apart have an effect, which the tests take out.",
        "a cohort of three samples in several batches",
    ),
    "alignment": Plot(
        alignment,
        "Alignment of the runs",
        "Each curve should be smooth. Transfers are looked for along it.",
        "a cohort run with --match-between-runs",
    ),
    "completeness": Plot(
        completeness,
        "Completeness",
        "A flatter curve means fewer missing values.",
        "several samples with identifications",
    ),
    "agreement": Plot(
        agreement,
        "Agreement between replicates",
        "Label swaps are turned back. Points should follow the line.",
        "a cohort with replicates",
    ),
    "volcano": Plot(volcano, "Volcano plot", "", "a cohort run with --compare A/B, and replicates"),
    "site_volcano": Plot(
        site_volcano, "Volcano plot of sites", "", "a cohort with sites, run with --compare A/B"
    ),
}
