"""Opens one recording, or several as one."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from rigctl.errors import Refusal
from rigctl_analysis.averaging import BadSpan
from rigctl_analysis.movement import Origin, StatedPosition

from ..options import ReadOptions
from ..vendor_files import open_raw
from .raw_recording import RawRecording
from .recording import EventCensus, RawChunk, Recording
from .survey import XdfSurvey
from .xdf_recording import XdfRecording


def open_recordings(paths: Sequence[Path], reading: ReadOptions) -> Recording:
    first = _open(paths[0], reading)
    # A part that has only just been begun cannot show its rate yet.
    parts = [first, *(_open(path, replace(reading, sfreq=first.info["sfreq"])) for path in paths[1:])]
    return parts[0] if len(parts) == 1 else Chain(parts, [path.name for path in paths])


def is_xdf(path: Path) -> bool:
    return path.name.casefold().endswith((".xdf", ".xdfz", ".xdf.gz"))


def _open(path: Path, reading: ReadOptions) -> Recording:
    if is_xdf(path):
        return XdfRecording(XdfSurvey(path, reading))
    return RawRecording(open_raw(path), reading)


class Chain:
    """Recordings end to end, with a gap between each two. Only the last may still grow."""

    def __init__(self, parts: Sequence[Recording], names: Sequence[str]) -> None:
        self._parts, self._names = list(parts), names
        first = parts[0]
        self.info, self.legend, self.trigger_channel = first.info.copy(), first.legend, first.trigger_channel
        self.notes = [
            note for part, name in zip(parts, names, strict=True) for note in _compare(first, part, name)
        ]
        self.info["bads"] = sorted({name for part in parts for name in part.info["bads"]})
        self.first_time = first.first_time
        self._index = self._start = self._stop = 0

    @property
    def progress(self) -> float:
        return sum(part.progress for part in self._parts) / len(self._parts)

    @property
    def outdated(self) -> bool:
        return any(part.outdated for part in self._parts)

    def again(self) -> "Chain":
        return Chain([part.again() for part in self._parts], self._names)

    def census(self) -> EventCensus:
        return self._parts[self._index].census()._replace(part=self._index)

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        while True:
            part, is_last, start = self._parts[self._index], self._index == len(self._parts) - 1, self._start
            for samples, triggers, markers, bad_spans, positions in part.read(final=final or not is_last):
                self._stop += len(samples)
                yield RawChunk(
                    samples,
                    [trigger._replace(sample=trigger.sample + start) for trigger in triggers],
                    [marker._replace(sample=marker.sample + start) for marker in markers],
                    [span._replace(start=span.start + start, stop=span.stop + start) for span in bad_spans],
                    [stated._replace(sample=stated.sample + start) for stated in positions],
                )
            self.notes += [note for note in part.notes if note not in self.notes]
            if is_last:
                return
            self._index, self._start = self._index + 1, self._stop
            header = self._parts[self._index].info["dev_head_t"]
            yield RawChunk(
                np.empty((0, self.info["nchan"])),
                bad_spans=[BadSpan(self._stop, self._stop, "gap")],
                positions=[StatedPosition(self._stop, header and header["trans"], Origin.HEADER)],
            )


def _compare(first: Recording, other: Recording, name: str) -> Iterator[str]:
    ours, theirs, heights = first.info, other.info, first.census().heights
    for what, differs in (
        ("channels", ours["ch_names"] != theirs["ch_names"]),
        ("channel types", ours.get_channel_types() != theirs.get_channel_types()),
        (
            "analogue triggers' height",
            any(
                not 0.8 < heights.get(code, own) / own < 1.25 for code, own in other.census().heights.items()
            ),
        ),
        ("sampling rate", ours["sfreq"] != theirs["sfreq"]),
        ("CTF compensation grade", ours.compensation_grade != theirs.compensation_grade),
    ):
        if differs:
            raise Refusal(f"{name} differs from the first recording in its {what}, so they cannot be pooled.")
    if other is not first and (theirs["proc_history"] or len(ours["projs"]) != len(theirs["projs"])):
        yield f"{name} was cleaned on its own (SSS or projectors), so the pooled noise may have another rank."
