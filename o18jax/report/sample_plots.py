"""The plots of how alike a cohort's samples are. Each function returns None if its plot would be empty."""

from collections import Counter
from collections.abc import Sequence
from itertools import cycle

import numpy as np

from o18jax.data.tables import Column
from o18jax.report.plotted import Plotted
from o18jax.report.style import (
    INK,
    LIGHT,
    MUTED,
    PALETTE,
    Picture,
    as_ratios,
    dots,
    name_points,
    new_plot,
    short,
)

_FEWEST_NAMES = 5  # that two samples must share to be compared
_MOST_NAMED = 24  # with more samples, only those with a warning and the most unusual are named
_MOST_UNUSUAL = 6


def correlations(matrix: Column) -> Column:
    """Pearson's r [series, series] of a matrix [name, series], over the names that both series have."""
    known, values = np.isfinite(matrix) * 1.0, np.nan_to_num(matrix).astype(float)
    count, sums, squares = known.T @ known, values.T @ known, (values**2).T @ known
    spread = count * squares - sums**2
    with np.errstate(invalid="ignore", divide="ignore"):
        r = (count * (values.T @ values) - sums * sums.T) / np.sqrt(spread * spread.T)
    return np.where(count >= _FEWEST_NAMES, r, np.nan)


def principal_components(matrix: Column) -> tuple[Column, Column] | None:
    """The scores [series, 2] of the first two components, and their shares of the variance.

    Names that over half the series lack are left out, and any other gap is filled with its name's mean.
    """
    kept = matrix[2 * np.isfinite(matrix).sum(axis=1) >= max(matrix.shape[1], 1)].astype(float)
    if len(kept) < _FEWEST_NAMES or matrix.shape[1] < 3:
        return None
    centred = np.nan_to_num(kept - np.nanmean(kept, axis=1, keepdims=True))
    variances, vectors = np.linalg.eigh(centred.T @ centred)
    if not variances.sum() > 0:
        return None
    largest = variances[:-3:-1].clip(0)
    return vectors[:, :-3:-1] * np.sqrt(largest), largest / variances.sum()


def correlation(plotted: Plotted) -> Picture | None:
    r, series = correlations(plotted.matrix), plotted.series
    np.fill_diagonal(r, np.nan)
    if not np.isfinite(r).any():
        return None
    figure = Picture(figsize=(4.6, 3.1))
    axes = figure.add_axes((0.27, 0.1, 0.54, 0.86), facecolor=MUTED)
    image = axes.imshow(r, "RdBu_r", vmin=-1, vmax=1, aspect="auto", interpolation="none")
    figure.colorbar(image, figure.add_axes((0.83, 0.1, 0.025, 0.86)), ticks=[-1, 0, 1], label="Pearson's r")
    rows = list[int]()
    for row in _worth_naming(plotted, -np.nansum(r, axis=1)):
        if all(abs(row - other) * _MOST_NAMED >= len(series) for other in rows):  # or the names would overlap
            rows.append(row)
    axes.set_yticks(rows, [short(series[row].name) for row in rows], fontsize=7)
    sizes = Counter(own.condition for own in series)
    edges = np.cumsum([0, *sizes.values()]) - 0.5
    letters = 48 // len(sizes)
    names = [short(name, letters) if letters > 5 else "" for name in sizes]
    axes.set_xticks((edges[:-1] + edges[1:]) / 2, names, fontsize=7)
    for edge in edges[1:-1]:
        axes.axvline(edge, color=INK, linewidth=0.5)
        axes.axhline(edge, color=INK, linewidth=0.5)
    return figure


def pca(plotted: Plotted) -> Picture | None:
    return _components_by(plotted, [series.mixed for series in plotted.series])


def pca_batch(plotted: Plotted) -> Picture | None:
    batches = [series.batch for series in plotted.series]
    return _components_by(plotted, batches) if len(set(batches)) > 1 else None


def agreement(plotted: Plotted) -> Picture | None:
    conditions, own, rest = np.array([series.condition for series in plotted.series]), [], []
    for condition in dict.fromkeys(conditions.tolist()):
        values = plotted.matrix[:, conditions == condition]
        others = np.isfinite(values).sum(axis=1, keepdims=True) - 1
        paired = np.isfinite(values) & (others > 0)
        own.append(values[paired])
        rest.append(((np.nansum(values, axis=1, keepdims=True) - values) / np.maximum(others, 1))[paired])
    if not sum(map(len, own)):
        return None
    measure = "Odds" if plotted.words.is_share else "Ratio"
    figure, axes = new_plot("Mean of the other replicates", f"{measure} in one sample")
    dots(axes, np.concatenate(rest), np.concatenate(own), LIGHT)
    axes.axline((0, 0), slope=1, color=INK, linewidth=0.6)
    as_ratios(axes.xaxis)
    as_ratios(axes.yaxis)
    return figure


def _components_by(plotted: Plotted, groups: Sequence[str]) -> Picture | None:
    """The first two principal components, with a colour for each group of series."""
    if (found := principal_components(plotted.matrix)) is None:
        return None
    scores, shares = found
    figure, axes = new_plot(*(f"PC{number} ({share:.0%})" for number, share in enumerate(shares, 1)))
    looks = cycle((colour, marker) for marker in "os^D" for colour in PALETTE)
    names, distance, lines = sorted(set(groups)), np.zeros(len(groups)), []
    for name, (colour, marker) in zip(names, looks, strict=False):
        own = np.array(groups) == name
        lines += axes.plot(*scores[own].T, marker, color=colour, markersize=6 if len(groups) < 50 else 3.5)
        distance[own] = np.linalg.norm(scores[own] - np.median(scores[own], axis=0), axis=1)
    shown = names[:12]  # a longer legend would leave no room for the plot
    legend_rows = -(-len(shown) // 3)
    axes.set_position((0.145, 0.16, 0.825, 0.81 - 0.055 * legend_rows))
    axes.margins(0.12)
    labels = [short(name) for name in shown]
    figure.legend(lines[: len(shown)], labels, loc="upper right", ncols=3, frameon=False, fontsize=7)
    named = _worth_naming(plotted, distance)
    name_points(axes, ((scores[row, 0], scores[row, 1], plotted.series[row].name) for row in named))
    return figure


def _worth_naming(plotted: Plotted, unusual: Column) -> list[int]:
    """The series that a plot names: those with a warning, then the most `unusual`."""
    warned = np.array([series.warned for series in plotted.series])
    order = np.lexsort((-unusual, ~warned))
    return list(order if len(order) <= _MOST_NAMED else order[: warned.sum() + _MOST_UNUSUAL])
