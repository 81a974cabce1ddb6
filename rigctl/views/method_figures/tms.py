"""What SOUND and SSP-SIR did to an average."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from rigctl.pipeline.figures.style import COLOURS, label, new_figure
from rigctl.pipeline.methods.finding import CHANNEL_UNITS, Finding

_SHOWN = (-0.05, 0.3)


def tms_figures(found: Finding) -> Iterator[tuple[str, Figure]]:
    if not (cleaning := found.tms):
        return
    unit, shown = CHANNEL_UNITS["eeg"], (found.times >= _SHOWN[0]) & (found.times <= _SHOWN[1])
    figure = new_figure(0.4 + 1.4 * len(cleaning.stages))
    rows = figure.subplots(len(cleaning.stages), sharex=True)
    for axes, (title, data) in zip(rows, cleaning.stages.items(), strict=True):
        axes.plot(found.times[shown] * 1e3, data[:, shown].T * unit.scale, color=COLOURS[0], linewidth=0.4)
        axes.margins(x=0)
        label(axes, "Time (ms)" if axes is rows[-1] else "", unit.name, title)
    caption = "The TMS-evoked EEG at each stage of its cleaning, each on a scale of its own."
    if noise := cleaning.noise:
        caption += (
            f" SOUND found most noise in {', '.join(sorted(noise, key=lambda name: -noise[name])[:3])}."
        )
    if cleaning.muscles:
        caption += f" Patterns that SSP-SIR removed: {cleaning.muscles}."
    yield caption, figure
