"""Magnetic field tomography."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from rigctl.pipeline.figures.geometry import HEAD_VIEWS
from rigctl.pipeline.figures.style import draw_head, label, new_figure
from rigctl.pipeline.methods.finding import MOMENT, Finding

_FAINTEST = 0.02  # of the strongest


def tomography_figures(found: Finding) -> Iterator[tuple[str, Figure]]:
    if not (tomogram := found.tomogram):
        return
    figure = new_figure(3.9)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(2.4, 1.5))[:, 0]
    sizes = tomogram.strengths[:, tomogram.strongest]
    shown = [
        index for index in sizes.argsort() if sizes[index] >= _FAINTEST * sizes.max()
    ]  # the largest on top
    row = top.subplots(1, 3)
    for axes, view in zip(row, HEAD_VIEWS, strict=True):
        draw_head(axes, view, tomogram.sphere)
        across, up = tomogram.positions[np.ix_(shown, view.axes)].T * 1e3
        dots = axes.scatter(across, up, 16, sizes[shown], marker="s", cmap="magma_r", vmin=0, linewidths=0)
    bar = top.colorbar(dots, ax=row, shrink=0.7, pad=0.02)
    bar.set_label("Field / noise", fontsize=9)
    bar.ax.tick_params(labelsize=8)

    axes, latency = bottom.subplots(), tomogram.times[tomogram.strongest] * 1e3
    axes.plot(tomogram.times * 1e3, tomogram.moments.sum(axis=0) * MOMENT.scale, "k.-", linewidth=1)
    axes.axvline(latency, color="k", linewidth=0.5)
    axes.set_ylim(bottom=0)
    label(axes, "Time (ms)", f"All currents ({MOMENT.name})")
    yield (
        f"Magnetic field tomography. Top: the strongest current along each line of sight at "
        f"{latency:.1f} ms, when the field peaks. Bottom: the sum of the currents' sizes over the brain.",
        figure,
    )
