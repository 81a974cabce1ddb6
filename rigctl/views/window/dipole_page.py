"""The dipole from three sides, its waveform, and those of the source model."""

from rigctl.pipeline.figures.geometry import HEAD_VIEWS

from ..words import capitalised, check_words, volume_words
from . import theme
from .editor import Editor
from .plots import DipoleView, EpochPlot
from .scene import NO_TRIAL, Page, PlotScene
from .widgets import Card, Label, column, row

_NANO = 1e9


class DipolePage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self.heads = [DipoleView(view) for view in HEAD_VIEWS]
        self._head_cards = [Card(view.name, head) for view, head in zip(HEAD_VIEWS, self.heads, strict=True)]
        self.finding = Label(style="title", wrap=True)
        self.doubt = Label(style="muted", wrap=True)
        self.waveform, self.sources = EpochPlot(editor.move_fit_window), EpochPlot()
        waveform_card = Card("Dipole moment", self.waveform, detail="nAm")
        self.sources_card = Card("Source model", self.sources, detail="nAm")
        heads = row(*((card, 1) for card in self._head_cards))
        curves = row((waveform_card, 1), (self.sources_card, 1))
        self.lay_out(column(column(self.finding, self.doubt, spacing=2), (heads, 6), (curves, 5)))

    def draw(self, scene: PlotScene) -> None:
        self.finding.setText(f"{scene.focus.name}: {check_words(scene.focus.check)}")
        self.doubt.setText(_doubt(scene))
        for card, head in zip(self._head_cards, self.heads, strict=True):
            card.setVisible(scene.overview.sphere is not None)
            head.present(scene)
        moments = [
            (c.check.waveform * _NANO, scene.dipole_colour(c))
            for c in scene.shown
            if c.check.waveform is not None
        ]
        self.waveform.present(scene, moments)
        self._draw_sources(scene)

    def _draw_sources(self, scene: PlotScene) -> None:
        sources = {name: waveform * _NANO for name, waveform in scene.focus.sources.items()}
        # Past the colours of the first conditions, so that they are not taken for those.
        colours = {name: theme.series_colour(2 + index) for index, name in enumerate(sources)}
        self.sources_card.setVisible(bool(sources))
        self.sources_card.set_legend(colours)
        self.sources.present(scene, [(waveform, colours[name]) for name, waveform in sources.items()])


def _doubt(scene: PlotScene) -> str:
    check, sphere = scene.focus.check, scene.overview.sphere
    if check.dipole is None or sphere is None:
        return capitalised(check.no_dipole or (NO_TRIAL if scene.focus.average is None else ""))
    head = f"Head: {'an approximate' if sphere.approximate else 'a'} sphere, {sphere.basis}."
    if not check.dipole.has_region:
        return f"A dipole that could be noise has no confidence region. {head}"
    return f"The ring is the 95 % confidence region, {volume_words(check.dipole)} mm³. {head}"
