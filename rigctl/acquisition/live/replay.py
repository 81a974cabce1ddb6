"""Plays a recording onto LSL, as its amplifier once did."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ..aligned.recording import Recording
from ..description import describe
from ..header import marker_header, node
from . import lsl
from .lsl import open_outlet

_PUSH_PERIOD = 0.02
_LINGER = 1.5  # a listener loses what it has not pulled when the stream closes
_GAP = 1.0  # in the stamps, where the recording has one


def play_recording(recording: Recording, name: str, speed: float, say: Callable[[str], None]) -> None:
    """Stamps keep the recording's own rate at any speed, so that a listener's analysis is the same."""
    # No source id: a listener then sees the stream end, instead of waiting for its return.
    header = describe(recording.info, name, format="double64")
    node(header.desc.find("rigctl"), "replayed", by="rigctl")
    signal = open_outlet(header)
    theirs = open_outlet(marker_header(f"{name}-markers"))
    ours = open_outlet(recording.legend.header(name)) if recording.legend else theirs
    say(f'Stream "{name}" is waiting for a listener.')
    while not signal.wait_for_consumers(0.2):
        pass
    time.sleep(0.3)  # for a listener that opens the markers second
    say("Playing.")
    _play(recording, signal, {True: ours, False: theirs}, speed)
    time.sleep(_LINGER)


def _play(recording: Recording, signal: Any, outlets: dict[bool, Any], speed: float) -> None:
    sfreq = recording.info["sfreq"]
    size = max(round(_PUSH_PERIOD * speed * sfreq), 1)
    began, first_stamp = time.perf_counter(), lsl.library().local_clock()
    gaps: list[int] = []
    marks = []
    played = 0

    def stamps(samples: Any) -> Any:
        return first_stamp + samples / sfreq + _GAP * np.searchsorted(gaps, samples, side="right")

    for raw in recording.read(final=True):
        gaps += [span.start for span in raw.bad_spans if span.start == span.stop]
        marks += [marker for marker in raw.markers if not marker.lost]
        for start in range(0, len(raw.samples), size):
            chunk = np.ascontiguousarray(raw.samples[start : start + size], dtype=np.float64)
            played += len(chunk)
            time.sleep(max(began + played / sfreq / speed - time.perf_counter(), 0))
            for marker in (marker for marker in marks if marker.sample < played):
                outlets[marker.ours].push_sample([marker.text], float(stamps(marker.sample)))
            marks = [marker for marker in marks if marker.sample >= played]
            signal.push_chunk(chunk, stamps(np.arange(played - len(chunk), played)).tolist())
    for marker in marks:
        outlets[marker.ours].push_sample([marker.text], float(stamps(marker.sample)))
