"""The look that all plots share. Figures are made without pyplot, so they need no display and no cleanup."""

import io

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from o18jax.data.tables import Column

# Okabe and Ito's colours, which stay apart for the colour-blind.
LIGHT, SINGLE, HEAVY, MUTED, INK = "#0072b2", "#e69f00", "#d55e00", "#a9b1ba", "#22272e"
_MOST_POINTS = 6000


class Picture(Figure):
    """A figure that a notebook shows by itself."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        FigureCanvasAgg(self)
        self.savefig(buffer, format="png", dpi=140, pil_kwargs={"compress_level": 3})
        return buffer.getvalue()


def new_plot(x_label: str, y_label: str) -> tuple[Picture, Axes]:
    figure = Picture(figsize=(4.6, 3.1))
    return figure, dress(figure.add_axes((0.145, 0.16, 0.825, 0.8)), x_label, y_label)


def dress(axes: Axes, x_label: str, y_label: str) -> Axes:
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.tick_params(labelsize=9)
    return axes


def as_ratios(axis: Axis) -> None:
    """Labels an axis of log2 values with the ratios themselves."""
    axis.set_major_locator(MaxNLocator(7, integer=True))
    axis.set_major_formatter(FuncFormatter(lambda x, _: f"{2**x:.3g}" if x >= 0 else f"1/{2**-x:.3g}"))


def as_powers(axis: Axis) -> None:
    """Labels an axis of log10 values. Matplotlib's own log axes take longer to draw than all else."""
    axis.set_major_locator(MaxNLocator(6, integer=True))
    axis.set_major_formatter(
        FuncFormatter(
            lambda x, _: (
                f"{10**x:,.3g}"
                if x < 3
                else f"{np.power(10.0, x):.0e}".replace("e+0", "e").replace("e+", "e")
            )
        )
    )


def plain(text: str) -> str:
    """Keeps Matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def dots(axes: Axes, x: Column, y: Column, colour: str, label: str | None = None) -> None:
    some, few = slice(None, None, len(x) // _MOST_POINTS + 1), len(x) < 200
    axes.plot(
        x[some],
        y[some],
        ".",
        markersize=7 if few else 3.5,
        markeredgewidth=0,
        alpha=0.9 if few else 0.5,
        color=colour,
        label=label,
    )
