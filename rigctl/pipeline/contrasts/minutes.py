"""Averages over the minutes, or other bins, since the start of a block."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from rigctl.protocol.protocol import Protocol
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import Event

from ..averaging import AveragingRun

FILE = "minutes-ave.fif"
_LONG_PAUSE = 30.0  # after which the response is taken to have recovered


class TimeBin(NamedTuple):
    condition: str
    number: int  # from 1
    time: float  # the mean of its trials
    evoked: mne.Evoked


def times_in_block(
    events: Iterable[Event], protocol: Protocol, sfreq: float
) -> Iterator[tuple[Event, float]]:
    """Time starts again with each block, also one of the same name, and after a long pause."""
    sizes = {block.name: block.size for block in protocol.blocks}
    block, first, last, count = None, 0, 0, 0
    for event in sorted(events, key=lambda event: event.sample):
        name = event.condition.rpartition("/")[0]
        if name != block or count == sizes.get(name) or event.sample - last > _LONG_PAUSE * sfreq:
            block, first, count = name, event.sample, 0
        last, count = event.sample, count + 1
        yield event, (event.sample - first) / sfreq


def average_bins(
    finished: AveragingRun, like: mne.Evoked, width: float, progress: Callable[[float], None]
) -> list[TimeBin]:
    """With the channels and times of `like`."""
    averager = finished.averager
    events = (outcome.event for outcome in averager.outcomes)
    elapsed = dict(times_in_block(events, finished.job.protocol, like.info["sfreq"]))
    picks = [averager.info["ch_names"].index(name) for name in like.ch_names]
    sums: dict[tuple[str, int], Array] = defaultdict(lambda: np.zeros(like.data.shape))
    times: dict[tuple[str, int], list[float]] = defaultdict(list)
    for done, (event, epoch) in enumerate(finished.accepted_epochs()):
        key = event.condition, int(elapsed[event] // width) + 1
        sums[key] += epoch[picks]
        times[key].append(elapsed[event])
        progress(done / averager.accepted.total())
    minutes = []
    for (condition, number), members in sorted(times.items()):
        time = round(float(np.mean(members)), 3)
        evoked = like.copy()
        evoked.data, evoked.nave = sums.pop((condition, number)) / len(members), len(members)
        evoked.comment = f"{condition} {number} {time}"
        minutes.append(TimeBin(condition, number, time, evoked))
    return minutes


def write_bins(folder: Path, minutes: list[TimeBin]) -> None:
    mne.write_evokeds(folder / FILE, [minute.evoked for minute in minutes], overwrite=True, verbose="error")


def read_bins(folder: Path) -> list[TimeBin]:
    evokeds = mne.read_evokeds(folder / FILE, proj=False, verbose="error") if (folder / FILE).exists() else []
    named = ((*evoked.comment.split(), evoked) for evoked in evokeds)
    return [TimeBin(name, int(number), float(time), evoked) for name, number, time, evoked in named]
