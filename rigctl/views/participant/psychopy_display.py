"""The session's handle on the screen and the noise, each of which runs in a process that it watches."""

import contextlib
import importlib.util
import math
import os
import threading
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, Protocol

from rigctl.errors import Failure, Refusal
from rigctl.protocol.rig import QUIETEST_DB, Masking, Screen
from rigctl.session.control.participant_display import ScreenName, Signal
from rigctl.stimulation.messages import Beat, Pressed
from rigctl.system import Pipe, SharedFlag, spawn

INSTALL = 'Install it with pip install ".[psychopy]" in the source folder, under Python 3.11 or 3.12'
_TIME_TO_OPEN = 90.0  # PsychoPy's first import compiles it, and lists the fonts
_TIME_TO_ANSWER = 5.0
_TIME_TO_CLOSE = 2.0


class Peripheral(Protocol):
    def apply(self, wish: Any) -> None: ...

    def turn(self) -> list[Pressed]:
        """Works, or waits, for a moment."""

    def close(self) -> None: ...


class Worker:
    """The session's end. A press of a key in `flags` sets its flag, without waiting for the session."""

    def __init__(
        self, what: str, open_device: Callable[[], Peripheral], flags: dict[int, SharedFlag] | None = None
    ) -> None:
        self._what = what
        self._process, self._pipe = spawn(_serve, what, open_device, flags or {}, name=what)
        self._fault: str | None = None
        self._beat_sent: float | None = None
        self.ready = False

    def send(self, wish: object) -> None:
        with contextlib.suppress(OSError):  # the next `receive` says what became of it
            self._pipe.send(wish)

    def receive(self) -> list[Pressed]:
        presses: list[Pressed] = []
        try:
            while not self._fault and self._pipe.poll():
                match self._pipe.recv():
                    case Pressed() as press:
                        presses.append(press)
                    case Beat():
                        self.ready, self._beat_sent = True, None
                    case Failure() as failure:
                        self._fault = str(failure)
        except (EOFError, OSError):
            self._fault = f"The process of {self._what} died. Check its device and driver, and start again."
        self._watch()
        if self._fault:
            raise Failure(self._fault)
        return presses

    def close(self) -> None:
        self.send(None)
        threading.Thread(target=self._reap).start()

    def _watch(self) -> None:
        # It only ever answers: unasked beats would fill the pipe, and stall it, while nobody polls.
        patience = _TIME_TO_ANSWER if self.ready else _TIME_TO_OPEN
        if self._beat_sent is None:
            self._beat_sent = time.perf_counter()
            self.send(Beat())
        elif not self._fault and time.perf_counter() - self._beat_sent > patience:
            self._fault = (
                f"The process of {self._what} has not answered for {patience:g} s. "
                "Check its device and driver, close other programs, and start again."
            )

    def _reap(self) -> None:
        self._process.join(_TIME_TO_CLOSE)
        self._process.kill()
        self._process.join()


def _serve(
    pipe: Pipe, what: str, open_device: Callable[[], Peripheral], flags: dict[int, SharedFlag]
) -> None:
    # PsychoPy and the audio libraries chatter, and the terminal belongs to the operator's dashboard.
    for descriptor in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), descriptor)
    try:
        with contextlib.closing(open_device()) as device:
            _work(pipe, device, flags)
    except Failure as failure:
        pipe.send(Failure(str(failure)))
    except ImportError as error:
        pipe.send(Failure(f"PsychoPy is missing or incomplete ({error}). {INSTALL}."))
    except Exception as error:
        pipe.send(Failure(f"The process of {what} failed: {error!r}. Check its device and driver."))


def _work(pipe: Pipe, device: Peripheral, flags: dict[int, SharedFlag]) -> None:
    """Ends when told to, and by an error on the pipe when the session has died."""
    while True:
        for press in device.turn():
            if press.key in flags:
                flags[press.key].set()
            pipe.send(press)
        while pipe.poll():
            match pipe.recv():
                case None:
                    return
                case Beat() as beat:
                    pipe.send(beat)
                case wish:
                    device.apply(wish)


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
            if masking and {"masking", "tone"} & needs
            else None
        )
        self._workers = [worker for worker in (self._window, self._speaker) if worker]
        self.level_db, self._max_db = (
            (masking.level, masking.max_level) if masking else (-math.inf, -math.inf)
        )
        self._is_masking = False
        self._presses: list[Pressed] = []

    @property
    def ready(self) -> bool:
        self._receive()
        return all(worker.ready for worker in self._workers)

    def show(self, screen: ScreenName, text: str | None = None) -> None:
        if self._window:
            self._window.send((screen, text))

    def signal(self, signal: Signal) -> None:
        if self._window and signal.text:
            self._window.send(signal)
        if self._speaker and signal.tone:
            self._speaker.send((signal, self.level_db))

    def mask(self, on: bool) -> None:
        self._is_masking = on
        if self._speaker:
            self._speaker.send(self.level_db if on else -math.inf)

    def set_level(self, db: float) -> None:
        if db > self._max_db:
            raise Refusal(f"{db:g} dBFS is above the rig's masking.max_level of {self._max_db:g} dBFS.")
        if not db >= QUIETEST_DB:
            raise Refusal(f"The noise goes no lower than {QUIETEST_DB:g} dBFS.")
        self.level_db = db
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


def _open_window(screen: Screen, video: Path | None) -> Peripheral:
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
    from .screen import ParticipantScreen

    return ParticipantScreen(screen, video)


def _open_speaker(masking: Masking) -> Peripheral:
    from .speaker import Speaker

    return Speaker(masking.device)
