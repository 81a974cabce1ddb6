"""Opens one recording, or several as one. What is not XDF, MNE reads, a few seconds at a time."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import mne
import numpy as np

from rigctl.errors import Refusal
from rigctl_analysis.averaging import BadSpan

from ..markers import Legend
from ..sensor_positions import is_fif, with_sensors
from .recording import Backlog, Marker, RawChunk, ReadOptions, Recording
from .triggers import DEFAULT_CHANNELS, EdgeDetector, choose_channel, default_mask
from .xdf_recording import XdfRecording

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
                [marker for marker in marks if start <= marker.sample < reach],
                [span for span in holes if start <= span.start < reach],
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


_HEAD_MOVED = 0.002


def open_recordings(paths: Sequence[Path], reading: ReadOptions) -> Recording:
    parts = [_open(path, reading) for path in paths]
    return parts[0] if len(parts) == 1 else Chain(parts, [path.name for path in paths])


def _open(path: Path, reading: ReadOptions) -> Recording:
    if path.name.casefold().endswith((".xdf", ".xdfz", ".xdf.gz")):
        return XdfRecording(path, reading)
    return RawRecording(open_raw(path), reading)


class Chain:
    """Recordings end to end, with a gap between each two. Only the last may still grow."""

    def __init__(self, parts: Sequence[Recording], names: Sequence[str]) -> None:
        self._parts = list(parts)
        first = parts[0]
        self.info, self.legend, self.trigger_channel = first.info.copy(), first.legend, first.trigger_channel
        self.notes = [
            note for part, name in zip(parts, names, strict=True) for note in _compare(first, part, name)
        ]
        self.info["bads"] = sorted({name for part in parts for name in part.info["bads"]})
        self._index = self._start = self._stop = 0

    @property
    def progress(self) -> float:
        return sum(part.progress for part in self._parts) / len(self._parts)

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        while True:
            part, is_last, start = self._parts[self._index], self._index == len(self._parts) - 1, self._start
            for samples, triggers, marks, holes in part.read(final=final or not is_last):
                self._stop += len(samples)
                yield RawChunk(
                    samples,
                    [trigger._replace(sample=trigger.sample + start) for trigger in triggers],
                    [marker._replace(sample=marker.sample + start) for marker in marks],
                    [span._replace(start=span.start + start, stop=span.stop + start) for span in holes],
                )
            self.notes += [note for note in part.notes if note not in self.notes]
            if is_last:
                return
            self._index, self._start = self._index + 1, self._stop
            yield RawChunk(np.empty((0, self.info["nchan"])), holes=[BadSpan(self._stop, self._stop, "gap")])


def _compare(first: Recording, other: Recording, name: str) -> Iterator[str]:
    ours, theirs = first.info, other.info
    for what, differs in (
        ("channels", ours["ch_names"] != theirs["ch_names"]),
        ("sampling rate", ours["sfreq"] != theirs["sfreq"]),
        ("CTF compensation grade", ours.compensation_grade != theirs.compensation_grade),
    ):
        if differs:
            raise Refusal(f"{name} differs from the first recording in its {what}, so they cannot be pooled.")
    if ours["dev_head_t"] and theirs["dev_head_t"]:
        moved = np.linalg.norm(ours["dev_head_t"]["trans"][:3, 3] - theirs["dev_head_t"]["trans"][:3, 3])
        if moved > _HEAD_MOVED:
            yield (
                f"In {name} the head is {moved * 1e3:.0f} mm from where it first was. "
                "Dipoles use the first position."
            )
    if other is not first and (theirs["proc_history"] or len(ours["projs"]) != len(theirs["projs"])):
        yield f"{name} was cleaned on its own (SSS or projectors), so the pooled noise may have another rank."


def without_later_parts(paths: Sequence[Path]) -> list[Path]:
    """A FIF recording of over 2 GB is several files, and MNE reads them all from the first.

    A wildcard names every part, whose trials would then count twice.
    """
    files = [path for path in paths if path.suffix == ".fif"]
    later: set[Path] = set()
    for file in files if len(files) > 1 else ():
        with suppress(Refusal):  # whoever reads the file says why it cannot be
            later.update(Path(part).resolve() for part in open_raw(file).filenames[1:])
    return [path for path in paths if path.resolve() not in later]
