"""The figures that compare one session's conditions."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from rigctl.pipeline.contrasts import ComparisonResults

from .drawing import colours, habituation_figure, waveform_figure


def study_figures(findings: ComparisonResults) -> Iterator[tuple[str, Figure]]:
    """Each with its caption."""
    palette = colours([name for name in findings.waveforms if name not in findings.parts])
    for title, parts in findings.parts.items():
        lines = {name: findings.waveforms[name] for name in (*parts, title)}
        ratios = ", ".join(
            f"{row['ratio'] * 100:z.0f} % for {row['component']} of {row['waveform']}"
            for row in findings.interactions
            if row["contrast"] == title and row["ratio"] is not None
        )
        yield (
            f"Contrast {title}" + (f". Interaction ratio: {ratios}" if ratios else ""),
            waveform_figure(findings.times, findings.units, findings.components, lines, palette),
        )
    if findings.minutes:
        yield "Habituation", habituation_figure(findings.minutes, findings.habituation, palette)
