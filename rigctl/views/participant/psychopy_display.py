"""The session's handle on the screen and the noise."""

import importlib.util
import math
from functools import partial
from pathlib import Path

from rigctl.errors import Failure, Refusal
from rigctl.protocol.presentation import QUIETEST_DB, Masking, Screen
from rigctl.session.control.participant_display import ScreenName
from rigctl.stimulation.messages import Pressed
from rigctl.system import SharedFlag

from .worker import INSTALL, Device, Worker


def require_psychopy() -> None:
    if importlib.util.find_spec("psychopy") is None:
        raise Refusal(
            f"The rig's screen and masking noise need PsychoPy. {INSTALL}; or, where other equipment "
            'provides them, write screen = "external" and masking = "external" in the rig.'
        )


class PsychoPyDisplay:
    """Screen and noise have a process each, so that drawing cannot starve the sound card.
    Calls for a part that is None do nothing.
    """

    def __init__(
        self, screen: Screen | None, masking: Masking | None, needs: set[str], stop: SharedFlag | None = None
    ) -> None:
        """`stop` is set at a press of the stop key, by the screen's own process."""
        flags = {screen.stop_button: stop} if screen and screen.stop_button and stop else {}
        video = _video_of(screen) if screen and "video" in needs else None
        self._window = (
            Worker("the participant's screen", partial(_open_window, screen, video), flags)
            if screen
            else None
        )
        self._speaker = (
            Worker("the masking noise", partial(_open_speaker, masking))
            if masking and "masking" in needs
            else None
        )
        self._workers = [worker for worker in (self._window, self._speaker) if worker]
        self._level_db, self._max_db = (
            (masking.level, masking.max_level) if masking else (-math.inf, -math.inf)
        )
        self._is_masking = False
        self._presses: list[Pressed] = []

    @property
    def ready(self) -> bool:
        self._receive()
        return all(worker.ready for worker in self._workers)

    @property
    def level_db(self) -> float:
        return self._level_db

    def show(self, screen: ScreenName, text: str | None = None) -> None:
        if self._window:
            self._window.send((screen, text))

    def mask(self, on: bool) -> None:
        self._is_masking = on
        if self._speaker:
            self._speaker.send(self._level_db if on else -math.inf)

    def set_level(self, db: float) -> None:
        if db > self._max_db:
            raise Refusal(f"{db:g} dBFS is above the rig's masking.max_level of {self._max_db:g} dBFS.")
        if not db >= QUIETEST_DB:
            raise Refusal(f"The noise goes no lower than {QUIETEST_DB:g} dBFS.")
        self._level_db = db
        self.mask(self._is_masking)

    def poll(self) -> list[Pressed]:
        self._receive()
        presses, self._presses = self._presses, []
        return presses

    def close(self) -> None:
        while self._workers:
            self._workers.pop().close()

    def _receive(self) -> None:
        for worker in self._workers:
            self._presses += worker.receive()


def _video_of(screen: Screen) -> Path:
    if screen.video is None:
        raise Refusal(
            'The protocol shows a video. Name one in the rig, as video = "film.mp4" under [screen].'
        )
    return Path(screen.video).expanduser().absolute()


def _open_window(screen: Screen, video: Path | None) -> Device:
    import pyglet

    # Before PsychoPy, which cannot even be imported without a display, and would take the first
    # display in place of a missing one.
    try:
        displays = len(pyglet.canvas.get_display().get_screens())
    except Exception as error:
        raise Failure(
            f"The participant's screen finds no display ({error}). Run rigctl on the desktop."
        ) from None
    if screen.display > displays:
        raise Failure(
            f"screen.display: there is no display {screen.display}; this computer has {displays}. "
            "Switch on the projector, and extend the desktop onto it."
        )
    from .window import Window

    return Window(screen, video)


def _open_speaker(masking: Masking) -> Device:
    from .speaker import Speaker

    return Speaker(masking.device)
