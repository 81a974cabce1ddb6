"""Any recording that MNE reads, a few seconds at a time."""

import math
from collections.abc import Iterator
from pathlib import Path

import mne

from rigctl.errors import Refusal
from rigctl_analysis.averaging import BadSpan

from ..markers import Legend
from ..sensors import is_fif, with_sensors
from .recording import Backlog, Marker, RawChunk, ReadOptions
from .triggers import DEFAULT_CHANNELS, EdgeDetector, choose_channel, default_mask

_VALUES_PER_READ = 1_000_000
_BOUNDARIES = ("boundary", "bad boundary", "edge boundary", "new segment/")


def open_raw(path: Path) -> mne.io.BaseRaw:
    if not path.exists():
        raise Refusal(f"There is no file {path}.")
    if path.name.casefold().endswith(("-ave.fif", "_ave.fif")):
        raise Refusal(f"{path.name} is an average, not a continuous recording. Give it to rigctl fit.")
    options = {"allow_maxshield": "yes", "on_split_missing": "raise"} if is_fif(path.name) else {}
    try:
        raw = mne.io.read_raw(path, verbose="error", **options)
    except Exception as error:
        cause = " ".join(str(error).split()[:60]) or type(error).__name__
        raise Refusal(f"{path} cannot be read as a continuous recording: {cause}") from None
    # BrainVision and EDF store no types, so MNE takes a trigger channel for EEG.
    types = zip(raw.ch_names, raw.get_channel_types(), strict=True)
    if triggers := {name: "stim" for name, kind in types if kind == "eeg" and name in DEFAULT_CHANNELS}:
        raw.set_channel_types(triggers, on_unit_change="ignore", verbose="error")
    return raw


class RawRecording:
    legend: Legend | None = None

    def __init__(self, raw: mne.io.BaseRaw, reading: ReadOptions) -> None:
        self._raw = raw
        self.notes: list[str] = []
        self.info = with_sensors(raw.info, reading.sensors, self.notes) if reading.sensors else raw.info
        labels, named = raw.ch_names, reading.trigger_channel
        wanted = named or reading.wants_triggers
        self.trigger_channel = choose_channel(labels, raw.get_channel_types(), named) if wanted else None
        self._column = labels.index(self.trigger_channel) if self.trigger_channel else None
        self._edges = EdgeDetector(
            reading.trigger_mask or default_mask(self.trigger_channel or "", reading.largest_code)
        )
        self._backlog = Backlog(len(labels))

    @property
    def progress(self) -> float:
        return float(self._backlog.received / max(self._raw.n_times, 1))

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        size = max(_VALUES_PER_READ // len(self._raw.ch_names), 100)
        marks, holes = self._annotations()
        while (start := self._backlog.received) < self._raw.n_times:
            samples = self._raw.get_data(
                start=start, stop=min(start + size, self._raw.n_times), verbose="error"
            ).T
            self._backlog.add(samples)
            is_last = self._backlog.received == self._raw.n_times
            triggers = [] if self._column is None else self._edges.feed(samples[:, self._column])
            triggers += self._edges.finish() if is_last else []
            until = self._backlog.received if self._column is None else self._edges.settled
            reach = math.inf if is_last else self._backlog.received
            yield RawChunk(
                self._backlog.release(until),
                triggers,
                [mark for mark in marks if start <= mark.sample < reach],
                [hole for hole in holes if start <= hole.start < reach],
            )

    def _annotations(self) -> tuple[list[Marker], list[BadSpan]]:
        raw, marks, holes = self._raw, [], []
        annotations = raw.annotations
        # Onsets count from the start of acquisition, which can lie before the first stored sample.
        starts = (annotations.onset * raw.info["sfreq"]).round().astype(int) - raw.first_samp
        for start, duration, text in zip(
            starts.clip(0).tolist(), annotations.duration, annotations.description, strict=True
        ):
            if text.casefold() in _BOUNDARIES:
                holes.append(BadSpan(start, start, "gap"))
            elif text.casefold().startswith("bad"):
                holes.append(
                    BadSpan(start, start + max(round(duration * raw.info["sfreq"]), 1), "annotated as bad")
                )
            else:
                marks.append(Marker(start, str(text)))
        return marks, holes
