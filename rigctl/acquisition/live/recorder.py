"""Puts samples on disk as they arrive, before anything looks at them."""

import contextlib
import queue
import threading
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from ..header import Header
from ..xdf import XdfWriter
from . import lsl
from .lsl import Inlet, open_outlet

STALL = 2.5  # seconds without a sample; some bridges send only once a second
_PULL_PERIOD = 0.008
_OFFSET_PERIOD = 2.0
_SYNC_PERIOD = 1.0


class Health(NamedTuple):
    started: bool = True  # every signal has sent a sample
    stalled: tuple[str, ...] = ()
    lost: tuple[str, ...] = ()
    error: str | None = None


class Recorder(Protocol):
    """Times are on the session's clock."""

    @property
    def origin(self) -> float:
        """When the first sample was taken, or else when the recorder started."""

    def start(self, path: Path) -> None: ...

    def mark(self, text: str, time: float) -> None: ...

    def health(self) -> Health: ...

    def close(self) -> None: ...


class LslRecorder:
    """With no inlets it only publishes the markers."""

    def __init__(self, inlets: Sequence[Inlet], markers: Header | None) -> None:
        self._inlets, self._markers = list(inlets), markers
        self._signals = [inlet for inlet in inlets if inlet.header.is_signal]
        self._outlet = open_outlet(markers) if markers else None
        self._to_lsl = lsl.clock_offset()
        self._unwritten_markers: queue.SimpleQueue[tuple[str, float]] = queue.SimpleQueue()
        self._closing = threading.Event()
        self._threads: list[threading.Thread] = []
        self._heard: dict[Inlet, float] = {}
        self._error: str | None = None
        self.origin = self._started = time.perf_counter()

    def start(self, path: Path) -> None:
        self.origin = self._started = time.perf_counter()
        if not self._inlets:
            return
        self._writer = XdfWriter(path)
        self._ids = {inlet: self._writer.open_stream(inlet.header, inlet.xml) for inlet in self._inlets}
        self._marker_id = self._writer.open_stream(self._markers) if self._markers else 0
        self._write_offsets()
        # Markers first: a replay starts when its signal has a listener.
        for inlet in sorted(self._inlets, key=lambda inlet: inlet.header.is_signal):
            inlet.subscribe()
        self._threads = [threading.Thread(target=work, daemon=True) for work in (self._record, self._sync)]
        for thread in self._threads:
            thread.start()

    def mark(self, text: str, time: float) -> None:
        if self._threads:
            self._unwritten_markers.put((text, time + self._to_lsl))
        if self._outlet:
            self._outlet.push_sample([text], time + self._to_lsl)

    def health(self) -> Health:
        now = time.perf_counter()
        return Health(
            started=all(inlet in self._heard for inlet in self._signals),
            stalled=tuple(
                i.header.name for i in self._signals if now - self._heard.get(i, self._started) > STALL
            ),
            lost=tuple(inlet.header.name for inlet in self._signals if inlet.lost),
            error=self._error,
        )

    def close(self) -> None:
        self._closing.set()
        threads, self._threads = self._threads, []
        for thread in threads:
            thread.join()
        if threads:
            with contextlib.suppress(OSError):  # footers are optional, and the disk may be full
                self._writer.close()
            for inlet in self._inlets:
                inlet.close()

    def _record(self) -> None:
        next_offsets = time.perf_counter() + _OFFSET_PERIOD
        try:
            while not self._closing.wait(_PULL_PERIOD):
                self._write_what_came()
                if time.perf_counter() > next_offsets:
                    next_offsets += _OFFSET_PERIOD
                    self._write_offsets()
            self._write_what_came()
        except OSError as error:
            self._error = f"the recording cannot be written: {error.strerror or error}"
        except Exception as error:
            self._error = f"the recorder failed: {error!r}"

    def _write_what_came(self) -> None:
        while not self._unwritten_markers.empty():
            text, stamp = self._unwritten_markers.get()
            self._writer.samples(self._marker_id, np.array([stamp]), [[text]])
        for inlet in self._inlets:
            for stamps, values in inlet.drain():
                self._writer.samples(self._ids[inlet], stamps, values)
                if inlet not in self._heard and self._signals[:1] == [inlet]:
                    self.origin = stamps[0] + inlet.offset() - self._to_lsl
                self._heard[inlet] = time.perf_counter()

    def _write_offsets(self) -> None:
        now = lsl.library().local_clock()
        for inlet in self._inlets:
            self._writer.offset(self._ids[inlet], now - (offset := inlet.offset()), offset)
        if self._marker_id:
            self._writer.offset(self._marker_id, now, 0.0)

    def _sync(self) -> None:
        try:
            while not self._closing.wait(_SYNC_PERIOD):
                self._writer.sync()
        except OSError as error:
            self._error = f"the recording cannot be written: {error.strerror or error}"
