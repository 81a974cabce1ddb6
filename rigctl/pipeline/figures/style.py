"""What all these figures share."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import Sphere
from rigctl_analysis.inverse import SourceFit, Window

from .geometry import HeadView

WIDTH = 7.1  # inches: two columns of a journal
GREY = "#666666"
# Okabe and Ito's colours, which stay apart in all common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
LEGEND: dict[str, Any] = {"fontsize": 8, "frameon": False}
LEGEND_BESIDE: dict[str, Any] = LEGEND | {"loc": "upper left", "bbox_to_anchor": (1, 1)}
_MARKERS = "os^DvP*"


def new_figure(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="constrained")


def looks(fit: SourceFit) -> dict[str, tuple[str, str]]:
    """Each source's colour and marker."""
    return dict(zip(fit.sources, cycle(zip(COLOURS, _MARKERS, strict=True)), strict=False))


def label(axes: Axes, x: str = "", y: str = "", title: str = "") -> None:
    axes.set_xlabel(x, fontsize=9)
    axes.set_ylabel(y, fontsize=9)
    axes.set_title(title, fontsize=9)
    axes.tick_params(labelsize=8)
    axes.spines[["top", "right"]].set_visible(False)


def plain_log_ticks(axis: Axis) -> None:
    """Numbers at 1, 2 and 5 of each decade, not powers of ten."""
    plain = FuncFormatter(lambda value, _: f"{value:g}" if f"{value:e}"[0] in "125" else "")
    axis.set_major_formatter(plain)
    axis.set_minor_formatter(plain)
    axis.set_tick_params(which="minor", labelsize=8)


def around(times: Array, window: Window) -> slice:
    """The samples worth showing: some baseline, the window, and as much again."""
    end = max(2 * window[1], window[1] + 0.02)
    return slice(*np.searchsorted(times, (min(window[0], -end / 5), end + 1e-9)).tolist())


def draw_head(axes: Axes, view: HeadView, sphere: Sphere) -> None:
    for line in view.outline(sphere):
        axes.plot(*line.T, color=GREY, linewidth=0.8)
    across, up = ("xyz"[axis] for axis in view.axes)
    label(axes, f"{view.sides[0]} ← {across} (mm) → {view.sides[1]}", f"{up} (mm)", view.name)
    x, y = np.array(sphere.origin)[list(view.axes)] * 1e3
    half = 1.2e3 * sphere.radius
    axes.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
