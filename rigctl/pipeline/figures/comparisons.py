"""The figures that compare conditions, for a session and a group alike."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.forward import ADULT_ORIGIN, ADULT_RADIUS, Sphere
from rigctl_analysis.measures import Decay

from .geometry import HEAD_VIEWS
from .style import COLOURS

_COLOURS = (*COLOURS[:-1], "#777777", "#882255")  # black is kept for contrasts
_WIDTH, _COLUMNS = 11, 4
_HEAD = Sphere(ADULT_ORIGIN, ADULT_RADIUS, "adult default", approximate=True)
_SHOWN = 0.35  # at least. The responses to a touch are over by then, and a whole second would squeeze them.


def colours(names: Sequence[str]) -> dict[str, str]:
    return {name: _COLOURS[index % len(_COLOURS)] for index, name in enumerate(names)}


def panels(titles: Sequence[str]) -> tuple[Figure, list[Axes]]:
    rows = -(-len(titles) // _COLUMNS)
    columns = -(-len(titles) // rows)
    figure = Figure(figsize=(min(_WIDTH, 1 + 5 * columns), 2.5 * rows + 0.6), layout="constrained")
    for index, title in enumerate(titles, 1):
        axes = figure.add_subplot(rows, columns, index)
        axes.set_title(spelled(title), loc="left", fontsize=10, parse_math=False)
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=9)
    return figure, figure.axes


def spelled(waveform: str) -> str:
    return "Global field power" if waveform == "gfp" else waveform


def add_legend(figure: Figure) -> None:
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    named = {str(label): line for label, line in lines.items() if not str(label).startswith("_")}
    inches = 0.7 + 0.075 * max(map(len, named), default=0)  # of one entry
    columns = max(int(figure.get_figwidth() / inches), 1)
    figure.legend(named.values(), named, loc="outside upper center", ncols=columns, frameon=False, fontsize=9)


def waveform_figure(
    times: Array,
    units: Mapping[str, str],
    components: Rows,
    lines: Mapping[str, Mapping[str, Array]],
    palette: Mapping[str, str],
    bands: Mapping[str, Mapping[str, Array]] | None = None,
) -> Figure:
    """A panel for each waveform. A line that has no colour in `palette` is a contrast, and black."""
    names = [name for name in units if any(name in waveforms for waveforms in lines.values())]
    figure, all_axes = panels(names)
    shown = times <= max([_SHOWN, times[0] + _SHOWN, *(1.5e-3 * row["latency_ms"] for row in components)])
    milliseconds = times[shown] * 1e3
    for axes, name in zip(all_axes, names, strict=True):
        axes.axhline(0, color="#999999", linewidth=0.6)
        axes.axvline(0, color="#999999", linewidth=0.6)
        for label, waveforms in lines.items():
            colour, width = (palette[label], 1.1) if label in palette else ("black", 1.7)
            if name in waveforms:
                axes.plot(milliseconds, waveforms[name][shown], color=colour, linewidth=width, label=label)
            if (band := (bands or {}).get(label, {}).get(name)) is not None:
                axes.fill_between(milliseconds, *band[:, shown], color=colour, alpha=0.18, linewidth=0)
        axes.set(xlim=milliseconds[[0, -1]], xlabel="ms", ylabel=units[name])
    add_legend(figure)
    return figure


def habituation_figure(minutes: Rows, fits: Rows, palette: Mapping[str, str]) -> Figure:
    """Rows that have a `sem` get error bars. A curve whose tau is not determined is dotted."""
    by_measure = grouped(minutes, "component", "waveform")
    figure, all_axes = panels([f"{component} of {spelled(name)}" for component, name in by_measure])
    fitted = grouped(fits, "condition", "component", "waveform")
    for axes, (measure, table) in zip(all_axes, by_measure.items(), strict=True):
        for (condition,), rows in grouped(table, "condition").items():
            times, values = ([row[key] for row in rows] for key in ("time_min", "amplitude"))
            colour = palette[condition]
            axes.plot(times, values, "o", color=colour, markersize=3.5, label=condition)
            errors = [row.get("sem") or 0.0 for row in rows]
            axes.errorbar(times, values, errors, fmt="none", ecolor=colour, elinewidth=0.7, alpha=0.6)
            for fit in fitted.get((condition, *measure), ()):
                decay = Decay(fit["initial"], fit["final"], fit["tau_min"], fit["determined"])
                fine = np.linspace(min(times), max(times), 100)
                axes.plot(fine, decay.at(fine), "-" if decay.determined else ":", color=colour, linewidth=1.3)
        axes.axhline(0, color="#999999", linewidth=0.6)
        axes.set(xlabel="Minutes into the block", ylabel=table[0]["unit"], xlim=(0, None))
    add_legend(figure)
    return figure


def position_figure(sources: Rows) -> Figure:
    """A dot and a stroke along its orientation for each participant's source."""
    figure, all_axes = panels([view.name for view in HEAD_VIEWS])
    by_source = grouped(sources, "source")
    palette = colours([name for (name,) in by_source])
    for axes, view in zip(all_axes, HEAD_VIEWS, strict=True):
        for line in view.outline(_HEAD):
            axes.plot(*line.T, color="#999999", linewidth=1)
        shown = ["xyz"[axis] for axis in view.axes]
        for (name,), rows in by_source.items():
            for row in rows:
                stroke = ([row[f"{a}_mm"], row[f"{a}_mm"] + 15 * row[f"orientation_{a}"]] for a in shown)
                axes.plot(
                    *stroke, "o-", markevery=[0], color=palette[name], markersize=4, linewidth=1, label=name
                )
        axes.set(aspect="equal", xlabel=f"{view.sides[0]}  ←  mm  →  {view.sides[1]}")
    add_legend(figure)
    return figure
