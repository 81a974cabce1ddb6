"""A film's frames, looping, each when it is due."""

import time
from pathlib import Path

from ffpyplayer.player import MediaPlayer
from PIL import Image

from rigctl.errors import Failure

_PATIENCE = 10.0


class Video:
    """From PsychoPy's decoder, because its MovieStim opens the sound card even when told to be silent."""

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
