"""Analyses a recording while it grows. It reads the file, so nothing it does can cost a sample."""

import contextlib
import gc
import queue
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, Protocol

import mne

from rigctl import system
from rigctl.pipeline.head import HeadMovement
from rigctl.pipeline.offline import complete_analysis
from rigctl.pipeline.online import OnlineAnalysis
from rigctl.pipeline.request import AnalysisRequest
from rigctl.pipeline.results import Condition, Overview, Results
from rigctl.storage.manifest import Edits

_POLL_PERIOD = 0.004
_SILENCE = 30.0
_START_UP = 90.0  # more of it, for the first imports on a slow or busy machine


class Ready(NamedTuple):
    info: mne.Info
    averaged: mne.Info  # with the derivations


class Behind(NamedTuple):
    """Sent every second, and so also a sign of life."""

    seconds: float


class Broke(NamedTuple):
    why: str


News = Ready | Condition | Overview | HeadMovement | Behind | Broke


class LiveAnalysis(Protocol):
    def news(self) -> list[News]: ...

    def edit(self, edits: Edits) -> None: ...

    def finish(self) -> Results | None:
        """Once the recording is closed. None if this analysis broke."""

    def close(self) -> None: ...


class AnalysisProcess:
    def __init__(self, job: AnalysisRequest) -> None:
        self._process, self._pipe = system.spawn(_serve, job, name="analysis")
        self.pid = self._process.pid
        self._inbox: queue.SimpleQueue[News | Results] = queue.SimpleQueue()
        self._heard = time.perf_counter() + _START_UP
        self._broke = False
        # A thread takes the large messages, so that a frozen sender cannot block the session halfway
        # through one.
        threading.Thread(target=self._listen, name="analysis news", daemon=True).start()

    def news(self) -> list[News]:
        found = [self._inbox.get() for _ in range(self._inbox.qsize())]
        if not self._broke and time.perf_counter() - self._heard > _SILENCE:
            self.close()
        self._broke = self._broke or any(isinstance(item, Broke) for item in found)
        return [item for item in found if not isinstance(item, Results)]

    def edit(self, edits: Edits) -> None:
        with contextlib.suppress(OSError):
            self._pipe.send(edits)

    def finish(self) -> Results | None:
        with contextlib.suppress(OSError):
            self._pipe.send(None)
        # Starting again offline costs less than waiting long for a process that may be frozen.
        while not self._broke and time.perf_counter() - self._heard < 10:
            with contextlib.suppress(queue.Empty):
                if isinstance(item := self._inbox.get(timeout=0.5), Results):
                    return item
                self._broke = isinstance(item, Broke)
        return None

    def close(self) -> None:
        self._process.kill()
        self._process.join()

    def _listen(self) -> None:
        try:
            while True:
                message = self._pipe.recv()
                self._heard = time.perf_counter()
                self._inbox.put(message)
        except (EOFError, OSError):
            self._inbox.put(Broke("its process ended"))


def _serve(pipe: system.Pipe, job: AnalysisRequest) -> None:
    system.give_way()
    sys.setswitchinterval(
        0.0002
    )  # or each step of a trial would wait 5 ms for the thread of the source models
    turn = threading.Lock()
    followers: list[OnlineAnalysis] = []

    def send(message: object) -> None:
        with turn:
            pipe.send(message)

    def show_life() -> None:
        with contextlib.suppress(OSError):
            while True:
                send(Behind(followers[0].behind() if followers else 0.0))
                time.sleep(1)

    threading.Thread(target=show_life, daemon=True).start()
    with contextlib.suppress(EOFError, ConnectionError):
        try:
            follower = OnlineAnalysis(job, background := ThreadPoolExecutor(1, "source models"))
            follower.warm_up()
            gc.freeze()  # or a full collection walks all that was imported, and holds up a trial
            followers.append(follower)
            send(Ready(follower.pipeline.current.recording.info, follower.pipeline.current.averager.info))
            while True:
                if pipe.poll(0 if follower.pipeline.rebuilding else _POLL_PERIOD):
                    if (edits := pipe.recv()) is None:
                        break
                    follower.pipeline.edit(edits)
                for news in follower.news():
                    send(news)
            background.shutdown(cancel_futures=True)
            send(complete_analysis(follower.pipeline))
        except Exception as error:
            send(Broke(repr(error)))
