"""What the participant sees."""

import time
from pathlib import Path
from typing import Any

from psychopy import event, visual

from rigctl.protocol.presentation import Screen
from rigctl.session.control.participant_display import ScreenName
from rigctl.stimulation.messages import Pressed

from .keys import Keys
from .video import Video

# Sizes are shares of the window's height.
_CROSS, _LETTERS, _TEXT_BOX = 0.06, 0.05, 0.85
_BACKGROUND = (-0.5, -0.5, -0.5)  # dark grey, where -1 is black and 1 is white
_TICK = 0.005
_REFRESH = 0.5  # a still picture is drawn again, in case another window has covered it


class Window:
    def __init__(self, screen: Screen, video: Path | None) -> None:
        self._rest_text = screen.rest_text
        self._keys = Keys(screen.buttons, screen.keyboard) if screen.buttons else None
        self._video = Video(video) if video else None
        self._window = visual.Window(
            size=(800, 600),
            screen=screen.display - 1,
            fullscr=screen.full_screen,
            allowGUI=not screen.full_screen,
            units="height",
            color=_BACKGROUND,
            title="rigctl participant",
            checkTiming=False,  # it would show the participant a message
            gammaErrorPolicy="ignore",
        )
        self._width = self._window.size[0] / self._window.size[1]
        self._cross = visual.ShapeStim(
            self._window, vertices="cross", size=_CROSS, fillColor="white", lineColor=None
        )
        self._picture: Any = self._fitted_picture(self._video) if self._video else None
        self._stimulus: Any = None
        self._text(self._rest_text)  # loads the font before anybody waits for it
        self._draw()

    def apply(self, wish: tuple[ScreenName, str | None]) -> None:
        screen, text = wish
        if text or screen == "rest":
            self._stimulus = self._text(text or self._rest_text)
        elif screen == "video" and self._picture is None:
            raise ValueError("a video is to be shown, and none was opened")
        else:
            self._stimulus = {"fixation": self._cross, "video": self._picture, "blank": None}[screen]
        if self._video:
            self._video.play(self._stimulus is self._picture)
        self._draw()

    def turn(self) -> list[Pressed]:
        if self._video and self._stimulus is self._picture and (frame := self._video.due_frame()):
            self._picture.image = frame
            self._draw()
        elif time.perf_counter() - self._drawn > _REFRESH:
            self._draw()
        else:
            time.sleep(_TICK)
        return self._keys.presses() if self._keys else []

    def close(self) -> None:
        self._window.close()
        if self._video:
            self._video.close()

    def _draw(self) -> None:
        if self._stimulus is not None:
            self._stimulus.draw()
        self._window.flip()
        event.clearEvents()
        self._drawn = time.perf_counter()

    def _text(self, text: str, letters: float = _LETTERS) -> Any:
        """In letters small enough for all of it to be seen."""
        words = visual.TextStim(self._window, text, height=letters, wrapWidth=_TEXT_BOX * self._width)
        # On a Retina display, the text is measured in points and the window in pixels.
        height = self._window.size[1] / (2 if self._window.useRetina else 1)
        excess = words.boundingBox[1] / (_TEXT_BOX * height)
        if excess <= 1 or letters < _LETTERS / 4:
            return words
        return self._text(text, 0.95 * letters / excess**0.5)

    def _fitted_picture(self, video: Video) -> Any:
        aspect = video.first_frame.width / video.first_frame.height
        height = min(1.0, self._width / aspect)
        return visual.ImageStim(
            self._window, video.first_frame, size=(height * aspect, height), interpolate=True
        )
