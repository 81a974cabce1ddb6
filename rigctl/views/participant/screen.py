"""What the participant sees (a cross, a text or a film), and button boxes that pose as keyboards."""

import sys
import time
from collections import deque
from pathlib import Path
from typing import Any

from ffpyplayer.player import MediaPlayer
from PIL import Image
from psychopy import event, visual
from psychopy.hardware.keyboard import keyNames
from psychtoolbox import GetSecs, hid

from rigctl import system
from rigctl.errors import Failure
from rigctl.protocol.reading.spelling import nearest
from rigctl.protocol.rig import Screen
from rigctl.session.control.participant_display import ScreenName, Signal
from rigctl.stimulation.messages import Pressed

# Sizes are shares of the window's height.
_CROSS, _LETTERS, _TEXT_BOX = 0.06, 0.05, 0.85
_BACKGROUND = (-0.5, -0.5, -0.5)  # dark grey, where -1 is black and 1 is white
_CUE_LETTERS = 0.1
_TICK, _TICK_FOR_A_CUE = 0.005, 0.001
_REFRESH = 0.5  # a still picture is drawn again, in case another window has covered it
_PATIENCE = 10.0  # for a film's next frame


class Video:
    """A film's frames, looping, each when it is due.

    They come from PsychoPy's decoder, because its MovieStim opens the sound card even when told to be silent.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._trouble = None if path.is_file() else "there is no such file"
        self._due = time.perf_counter()
        self._require_health()
        options = {"an": True, "sn": True, "sync": "video", "loop": 0, "out_fmt": "rgb24"}
        self._player = MediaPlayer(str(path), callback=self._hear, ff_opts=options, loglevel="quiet")
        while (frame := self.due_frame()) is None:
            time.sleep(0.01)
        self.first_frame = frame
        self.play(False)

    def play(self, on: bool) -> None:
        self._player.set_pause(not on)
        self._due = time.perf_counter()

    def due_frame(self) -> Image.Image | None:
        self._require_health()
        if time.perf_counter() < self._due:
            return None
        frame, wait = self._player.get_frame()
        if frame is None:
            if time.perf_counter() - self._due > _PATIENCE:
                self._trouble = "it gives no pictures"
            return None
        self._due = time.perf_counter() + wait
        picture = frame[0]
        return Image.frombytes("RGB", picture.get_size(), picture.to_bytearray()[0])

    def close(self) -> None:
        self._player.close_player()

    def _hear(self, what: str, _: object) -> None:
        if what.endswith(":error"):
            self._trouble = "it is damaged, or is not a video"

    def _require_health(self) -> None:
        if self._trouble:
            raise Failure(
                f"screen.video: {self._path} cannot be played: {self._trouble}. "
                "Give the full path of a video that other players show, such as an MP4."
            )


class ParticipantScreen:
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
        self._cues: deque[tuple[Signal, Any]] = deque()
        self._cue: Any = None  # which takes the place of all else while it lasts
        self._text(self._rest_text)  # loads the font before anybody waits for it
        self._draw()

    def apply(self, wish: tuple[ScreenName, str | None] | Signal) -> None:
        if isinstance(wish, Signal):
            self._cues.append((wish, self._text(wish.text or "", _CUE_LETTERS)))
            return
        screen, text = wish
        self._cues.clear()
        self._cue = None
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
        if (cue := self._due_cue()) is not self._cue:
            self._cue = cue
            self._draw()
        elif self._video and self._stimulus is self._picture and (frame := self._video.due_frame()):
            self._picture.image = frame
            self._draw()
        elif time.perf_counter() - self._drawn > _REFRESH and not self._cues:
            self._draw()
        else:
            time.sleep(_TICK_FOR_A_CUE if self._cues else _TICK)
        return self._keys.presses() if self._keys else []

    def close(self) -> None:
        self._window.close()
        if self._video:
            self._video.close()

    def _due_cue(self) -> Any:
        now = time.perf_counter()
        while self._cues and self._cues[0][0].time + self._cues[0][0].duration <= now:
            self._cues.popleft()
        return next((words for signal, words in reversed(self._cues) if signal.time <= now), None)

    def _draw(self) -> None:
        if (shown := self._stimulus if self._cue is None else self._cue) is not None:
            shown.draw()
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


class Keys:
    """PsychoPy's Psychtoolbox queues stamp a press as it happens, and hear it whichever window has the
    focus. The operator's usually has.
    """

    def __init__(self, buttons: dict[str, int], keyboard: str | None) -> None:
        for key in buttons:
            if key not in keyNames.values():
                raise Failure(f'screen.keys: there is no key "{key}". {nearest(key, keyNames.values())}')
        self._buttons = {code: buttons[key] for code, key in keyNames.items() if key in buttons}
        try:
            self._queues = [hid.Keyboard(index) for index in _keyboards(keyboard)]
        except FileNotFoundError:  # how Psychtoolbox reports that macOS has refused
            raise Failure(
                "screen.keys: the keyboard cannot be read. On macOS, allow your terminal under "
                "Privacy & Security, Input Monitoring, and start it again."
            ) from None
        for queue in self._queues:
            queue.queue_start()

    def presses(self) -> list[Pressed]:
        presses = []
        for queue in self._queues:
            while queue.flush():  # which, without an argument, only counts
                event, _ = queue.queue_get_event()
                if event["Pressed"] and (button := self._buttons.get(int(event["Keycode"]))):
                    # Measured anew, because Psychtoolbox's clock moves when the time of day is set.
                    presses.append(Pressed(button, event["Time"] - system.lead_of(GetSecs, tries=3)))
        return presses


def _keyboards(name: str | None) -> list[float | None]:
    if sys.platform == "win32":
        if name:
            raise Failure("screen.keyboard: Windows does not tell keyboards apart. Leave it out.")
        return [None]
    indices, names, _ = hid.get_keyboard_indices()
    found = [i for i, full in zip(indices, names, strict=True) if (name or "").casefold() in full.casefold()]
    if not found:
        raise Failure(
            f'screen.keyboard: no keyboard is called "{name or ""}". Plug in the button box. '
            f"Connected are: {', '.join(names) or 'none'}."
        )
    return found
