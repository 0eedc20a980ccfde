"""The look that all plots share. Figures are made without pyplot, so they need no display and no cleanup."""

import io
from collections.abc import Iterable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox

from o18jax.data.tables import Column

# Okabe and Ito's colours, which stay apart for the colour-blind.
LIGHT, SINGLE, HEAVY, MUTED, INK = "#0072b2", "#e69f00", "#d55e00", "#a9b1ba", "#22272e"
MEDIUM = "#009e73"
FORM_COLOURS = {"light": LIGHT, "single": SINGLE, "medium": MEDIUM, "heavy": HEAVY}
PALETTE = (LIGHT, HEAVY, MEDIUM, "#cc79a7", SINGLE, "#56b4e9", INK, "#f0e442")
_MOST_POINTS = 6000


class Picture(Figure):
    """A figure that a notebook shows by itself."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=140, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()


def new_plot(x_label: str, y_label: str) -> tuple[Picture, Axes]:
    figure = Picture(figsize=(4.6, 3.1))
    return figure, style_axes(figure.add_axes((0.145, 0.16, 0.825, 0.8)), x_label, y_label)


def style_axes(axes: Axes, x_label: str, y_label: str) -> Axes:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def as_ratios(axis: Axis) -> None:
    """Labels an axis of log2 values with the ratios themselves."""
    axis.set_major_locator(MaxNLocator(7, integer=True))
    axis.set_major_formatter(lambda x, _: f"{2**x:.3g}" if x >= 0 else f"1/{2**-x:.3g}")


def as_powers(axis: Axis) -> None:
    """Labels an axis of log10 values. Matplotlib's own log axes take longer to draw than all else."""
    axis.set_major_locator(MaxNLocator(6, integer=True))
    axis.set_major_formatter(lambda x, _: _power_of_ten(x))


def _power_of_ten(exponent: float) -> str:
    """Ten to this power as a tick label, such as 100 or 1e4."""
    style = ",.3g" if exponent < 3 else ".0e"
    return format(np.power(10.0, exponent), style).replace("e+0", "e").replace("e+", "e")


def escaped(text: str) -> str:
    """The text with its dollar signs escaped, so that Matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def dots(axes: Axes, x: Column, y: Column, colour: str) -> None:
    """Draws a scatter plot, thinned evenly if it has very many points."""
    some = slice(None, None, len(x) // _MOST_POINTS + 1)
    size, alpha = (7, 0.9) if len(x) < 200 else (3.5, 0.5)
    axes.plot(x[some], y[some], ".", markersize=size, markeredgewidth=0, alpha=alpha, color=colour)


def short(name: str, letters: int = 18) -> str:
    """A user's name for a plot. A long one loses its middle, since the names of runs differ at the end."""
    half = letters // 2
    return escaped(name if len(name) <= letters else f"{name[: half - 1]}\u2026{name[-half:]}")


def name_points(axes: Axes, points: Iterable[tuple[float, float, str]]) -> None:
    """Writes names beside points, once the limits are set. A name with no free place is left out."""
    axes.autoscale_view()
    pixel, frame, taken = axes.figure.dpi / 72, axes.bbox, list[Bbox]()
    for x, y, name in points:
        across, up = axes.transData.transform((x, y))
        width, height = 4.4 * len(short(name)) * pixel, 8 * pixel  # estimated: measuring text is slow
        for right, rise in ((True, 0), (False, 0), (True, 8), (False, 8), (True, -8), (False, -8)):
            left = across + 4 * pixel if right else across - 4 * pixel - width
            box = Bbox.from_bounds(left, up + rise * pixel - height / 2, width, 0.95 * height)
            if frame.x0 <= box.x0 and box.x1 <= frame.x1 and not box.count_overlaps(taken):
                taken.append(box)
                offset, side = (4 if right else -4, rise), "left" if right else "right"
                axes.annotate(
                    short(name), (x, y), offset, textcoords="offset points", ha=side, va="center", size=7
                )
                break
