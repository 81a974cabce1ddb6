"""Figures of source models, scans and measures."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from rigctl.pipeline.methods import MethodResults

from .anatomy import anatomy_figures
from .measures import measure_figures
from .scans import scan_figures
from .sources import source_figures
from .tms import tms_figures
from .tomography import tomography_figures

__all__ = ["figures"]


def figures(findings: MethodResults) -> Iterator[tuple[str, str, Figure]]:
    """Each with its condition and its caption."""
    for condition, found in findings.conditions.items():
        for draw in (
            tms_figures,
            source_figures,
            scan_figures,
            tomography_figures,
            anatomy_figures,
            measure_figures,
        ):
            for caption, figure in draw(found):
                yield condition, caption, figure
