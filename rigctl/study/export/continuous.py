"""A job's recordings as one MNE Raw, which is never in memory as a whole."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.aligned.labeller import Labeller
from rigctl.errors import Refusal
from rigctl.pipeline.request import AnalysisRequest
from rigctl_analysis.averaging import BadSpan, Event, EventChunk

_VALUES_PER_PART = 10_000_000


class Continuous(NamedTuple):
    raw: mne.io.BaseRaw
    events: list[Event]  # each at the sample at which its stimulus reached the skin
    holes: list[BadSpan]
    notes: list[str]


def read_continuous(job: AnalysisRequest, scratch: Path, progress: Callable[[float], None]) -> Continuous:
    """The Raw reads from files in `scratch`. Its samples are as recorded: no filter, no interpolation."""
    source = job.open()
    labeller, info = Labeller(job.protocol, source, job.delay), source.info.copy()
    bad = {
        *info["bads"],
        *job.edits.get("bad_channels", ()),
        *getattr(job.protocol.analysis, "bad_channels", ()),
    }
    info["bads"] = [name for name in info["ch_names"] if name in bad - {*job.edits.get("good_channels", ())}]
    events: list[Event] = []
    holes: list[BadSpan] = []

    def pieces() -> Iterator[EventChunk]:
        yield from map(labeller.feed, source.read(final=True))
        yield labeller.finish()

    def batches() -> Iterator[NDArray[Any]]:
        waiting, size = [], 0
        for piece in pieces():
            events.extend(piece.events)
            holes.extend(piece.holes)
            waiting.append(piece.samples)
            if (size := size + piece.samples.size) >= _VALUES_PER_PART:
                yield np.concatenate(waiting)
                waiting, size = [], 0
            progress(source.progress)
        if size:
            yield np.concatenate(waiting)

    parts = []
    for number, samples in enumerate(batches()):
        path = scratch / f"part{number}_raw.fif"
        mne.io.RawArray(samples.T, info, verbose="error").save(path, verbose="error")
        parts.append(mne.io.read_raw_fif(path, allow_maxshield="yes", verbose="error"))
    if not parts:
        raise Refusal(f"{job.recordings[0]} holds no samples, so there is nothing to export.")
    raw = mne.concatenate_raws(parts, verbose="error").set_annotations(None)  # the parts have no seams
    return Continuous(raw, events, holes, source.notes)
