"""Magnetic field tomography."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rigctl.protocol.analysis.methods import TomographySection
from rigctl.storage.writing import write_rows
from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import Tomogram, tomography

from ..figures.channels import MOMENT
from ..figures.geometry import HEAD_VIEWS
from ..figures.style import draw_head, label, new_figure
from .interface import ConditionData, ConditionResults, Figures, MethodOutput, milli

_MOST_PEAKS = 5
_FAINTEST_LISTED = 0.001  # of the largest current: positions that never reach it are left out of the file
_FAINTEST_DRAWN = 0.02


@dataclass(frozen=True)
class Tomography(MethodOutput):
    tomogram: Tomogram

    def add_json(self, content: dict[str, Any]) -> None:
        content["tomography"] = {
            "latency_ms": float(self.tomogram.times[self.tomogram.strongest] * 1e3),
            "peaks": [{"name": name, "position_mm": milli(at)} for name, at in self.positions().items()],
        }

    def positions(self) -> dict[str, Array]:
        peaks = self.tomogram.peaks(self.tomogram.strongest)[:_MOST_PEAKS]
        return {f"tomography{number}": peak for number, peak in enumerate(peaks, 1)}

    def write(self, path: Callable[[str], Path]) -> None:
        tomogram = self.tomogram
        active = tomogram.moments.max(axis=1) > _FAINTEST_LISTED * tomogram.moments.max()
        header = ["x_mm", "y_mm", "z_mm", *(f"nAm_at_{time * 1e3:.5g}ms" for time in tomogram.times)]
        values = np.hstack([tomogram.positions * 1e3, tomogram.moments * MOMENT.scale])[active]
        write_rows(path("tomography.tsv"), header, values.tolist())

    def figures(self, found: ConditionResults) -> Figures:
        yield _captioned_figure(self.tomogram)


def run(section: TomographySection, data: ConditionData) -> Tomography:
    return Tomography(
        tomography(data.forward, data.average, section.window, section.spacing, section.iterations)
    )


def _captioned_figure(tomogram: Tomogram) -> tuple[str, Figure]:
    figure = new_figure(3.9)
    top, bottom = figure.subfigures(2, squeeze=False, height_ratios=(2.4, 1.5))[:, 0]
    sizes = tomogram.strengths[:, tomogram.strongest]
    shown = [i for i in sizes.argsort() if sizes[i] >= _FAINTEST_DRAWN * sizes.max()]  # the largest on top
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
    return (
        f"Magnetic field tomography. Top: the strongest current along each line of sight at "
        f"{latency:.1f} ms, when the field peaks. Bottom: the sum of the currents' sizes over the brain.",
        figure,
    )
