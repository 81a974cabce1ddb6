"""Plays a recording onto LSL, as its amplifier once did."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..aligned.recording import Recording
from ..description import describe
from ..header import Header, node
from . import lsl
from .outlet import open_outlet

_PUSH_PERIOD = 0.02
_LINGER = 1.5  # a listener loses what it has not pulled when the stream closes
_GAP = 1.0  # in the stamps, where the recording has one


def replay(source: Recording, name: str, speed: float, say: Callable[[str], None]) -> None:
    """Stamps keep the recording's own rate at any speed, so that a listener's analysis is the same."""
    # No source id: a listener then sees the stream end, instead of waiting for its return.
    header = describe(source.info, name, format="double64")
    node(header.desc.find("rigctl"), "replayed", by="rigctl")
    signal = open_outlet(header)
    theirs = open_outlet(Header(name=f"{name}-markers", type="Markers", channels=1, sfreq=0, format="string"))
    ours = open_outlet(source.legend.header(name)) if source.legend else theirs
    say(f'Stream "{name}" is waiting for a listener.')
    while not signal.wait_for_consumers(0.2):
        pass
    time.sleep(0.3)  # for a listener that opens the markers second
    say("Playing.")
    _play(source, signal, {True: ours, False: theirs}, speed)
    time.sleep(_LINGER)


def _play(source: Recording, signal: Any, markers: dict[bool, Any], speed: float) -> None:
    sfreq = source.info["sfreq"]
    size = max(round(_PUSH_PERIOD * speed * sfreq), 1)
    began, first_stamp = time.perf_counter(), lsl.library().local_clock()
    gaps: list[int] = []
    marks = []
    played = 0

    def stamps(samples: Any) -> Any:
        return first_stamp + samples / sfreq + _GAP * np.searchsorted(gaps, samples, side="right")

    for stretch in source.read(final=True):
        gaps += [hole.start for hole in stretch.holes if hole.start == hole.stop]
        marks += [mark for mark in stretch.marks if not mark.lost]
        for start in range(0, len(stretch.samples), size):
            chunk = np.ascontiguousarray(stretch.samples[start : start + size], dtype=np.float64)
            played += len(chunk)
            time.sleep(max(began + played / sfreq / speed - time.perf_counter(), 0))
            for mark in (mark for mark in marks if mark.sample < played):
                markers[mark.ours].push_sample([mark.text], float(stamps(mark.sample)))
            marks = [mark for mark in marks if mark.sample >= played]
            signal.push_chunk(chunk, stamps(np.arange(played - len(chunk), played)).tolist())
    for mark in marks:
        markers[mark.ours].push_sample([mark.text], float(stamps(mark.sample)))
