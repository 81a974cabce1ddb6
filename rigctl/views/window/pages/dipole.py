"""The dipole from three sides, its waveform, and those of the source model."""

from rigctl.pipeline.figures.geometry import HEAD_VIEWS

from ...text import capitalised
from ...words import check_words, volume_words
from .. import theme
from ..editor import Editor
from ..heads import DipoleView
from ..plots import EpochPlot
from ..scene import NO_TRIAL, Scene
from ..widgets import Card, Label, column, row
from .page import Page

_NANO = 1e9


class DipolePage(Page):
    def __init__(self, editor: Editor) -> None:
        super().__init__()
        self.heads = [DipoleView(view) for view in HEAD_VIEWS]
        self._head_cards = [Card(view.name, head) for view, head in zip(HEAD_VIEWS, self.heads, strict=True)]
        self.finding = Label(style="title", wrap=True)
        self.doubt = Label(style="muted", wrap=True)
        self.waveform, self.sources = EpochPlot(editor.move_fit_window), EpochPlot()
        self._waveform_card = Card("Dipole moment", self.waveform)
        self._waveform_card.detail.setText("nAm")
        self.sources_card = Card("Source model", self.sources)
        self.sources_card.detail.setText("nAm")
        heads = row(*((card, 1) for card in self._head_cards))
        curves = row((self._waveform_card, 1), (self.sources_card, 1))
        self.lay_out(column(column(self.finding, self.doubt, spacing=2), (heads, 6), (curves, 5)))

    def draw(self, scene: Scene) -> None:
        self.finding.setText(f"{scene.focus.name}: {check_words(scene.focus.check)}")
        self.doubt.setText(_doubt(scene))
        for card, head in zip(self._head_cards, self.heads, strict=True):
            card.setVisible(scene.overview.sphere is not None)
            head.present(scene)
        moments = [
            (scene.times, waveform * _NANO, scene.dipole_colour(c))
            for c in scene.shown
            if (waveform := c.check.waveform) is not None
        ]
        self.waveform.frame(scene)
        self.waveform.draw(moments)
        self.waveform.fit_height(*(moment for _, moment, _ in moments))
        self._draw_sources(scene)

    def _draw_sources(self, scene: Scene) -> None:
        sources = {name: waveform * _NANO for name, waveform in scene.focus.sources.items()}
        # Past the colours of the first conditions, so that they are not taken for those.
        colours = {name: theme.series_colour(2 + index) for index, name in enumerate(sources)}
        self.sources_card.setVisible(bool(sources))
        self.sources_card.set_legend(colours)
        self.sources.frame(scene)
        self.sources.draw([(scene.times, waveform, colours[name]) for name, waveform in sources.items()])
        self.sources.fit_height(*sources.values())


def _doubt(scene: Scene) -> str:
    check, sphere = scene.focus.check, scene.overview.sphere
    if check.dipole is None or sphere is None:
        return capitalised(check.no_dipole or (NO_TRIAL if scene.focus.average is None else ""))
    return (
        f"The ring is the 95 % confidence region, {volume_words(check.dipole)} mm³. "
        f"Head: {'an approximate' if sphere.approximate else 'a'} sphere, {sphere.basis}."
    )
