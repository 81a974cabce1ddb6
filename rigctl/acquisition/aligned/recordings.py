"""Opens one recording, or several as one."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from rigctl.errors import Refusal
from rigctl_analysis.averaging import BadSpan

from .raw_recording import RawRecording, open_raw
from .recording import RawChunk, ReadOptions, Recording
from .xdf_recording import XdfRecording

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
                    [mark._replace(sample=mark.sample + start) for mark in marks],
                    [hole._replace(start=hole.start + start, stop=hole.stop + start) for hole in holes],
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
