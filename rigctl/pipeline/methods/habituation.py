"""Averages over the minutes, or other bins, since the start of a block, and the decay through them."""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np

from rigctl.protocol.block import Block
from rigctl.protocol.protocol import Protocol, split_condition
from rigctl.storage import names
from rigctl.storage.trial_log import TrialRow
from rigctl.storage.writing import Rows, grouped
from rigctl_analysis.arrays import Array
from rigctl_analysis.averaging import Event
from rigctl_analysis.measures import FEWEST_BINS, Decay, fit_decay

_LONG_PAUSE = 30.0  # after which the response is taken to have recovered


class TimeBin(NamedTuple):
    condition: str
    number: int  # from 1
    time: float  # the mean of its trials
    evoked: mne.Evoked


def times_in_block(
    events: Iterable[Event], protocol: Protocol, sfreq: float, rows: Sequence[TrialRow] = ()
) -> Iterator[tuple[Event, float]]:
    """Time starts again with each block, also one of the same name, and after a long pause.

    The session's `rows` tell where a block began. Without them, blocks are taken to be as long as planned.
    """
    upcoming, size = deque(protocol.blocks), None
    block, first, last, count, previous = None, 0, 0, 0, None
    for event in sorted(events, key=lambda event: event.sample):
        name = split_condition(event.condition)[0]
        row = rows[event.key] if event.key is not None and event.key < len(rows) else None
        if row and previous:
            is_new = row.block_number != previous.block_number or (row.trial, row.step or 1) <= (
                previous.trial,
                previous.step or 1,
            )
        elif is_new := name != block or count == size:
            size = _size_of_next(upcoming, name)
        if is_new or event.sample - last > _LONG_PAUSE * sfreq:
            first, count = event.sample, 0
        block, last, count, previous = name, event.sample, count + 1, row
        yield event, (event.sample - first) / sfreq


def _size_of_next(upcoming: deque[Block], name: str) -> int | None:
    """Moves on past the next block of this name. After the last block comes the first."""
    for _ in range(len(upcoming)):
        upcoming.rotate(-1)
        if upcoming[-1].name == name:
            return upcoming[-1].size
    return None


def average_bins(
    epochs: Iterable[tuple[Event, Array]], elapsed: Mapping[Event, float], like: mne.Evoked, width: float
) -> list[TimeBin]:
    """The epochs have the channels and times of `like`."""
    sums: dict[tuple[str, int], Array] = defaultdict(lambda: np.zeros(like.data.shape))
    times: dict[tuple[str, int], list[float]] = defaultdict(list)
    for event, epoch in epochs:
        key = event.condition, int(elapsed[event] // width) + 1
        sums[key] += epoch
        times[key].append(elapsed[event])
    minutes = []
    for (condition, number), members in sorted(times.items()):
        time = round(float(np.mean(members)), 3)
        evoked = like.copy()
        evoked.data, evoked.nave = sums.pop((condition, number)) / len(members), len(members)
        evoked.comment = f"{condition} {number} {time}"
        minutes.append(TimeBin(condition, number, time, evoked))
    return minutes


def write_bins(folder: Path, bins: list[TimeBin]) -> None:
    evokeds = [each.evoked for each in bins]
    mne.write_evokeds(folder / names.TIME_BIN_AVERAGES, evokeds, overwrite=True, verbose="error")


def read_bins(folder: Path) -> list[TimeBin]:
    path = folder / names.TIME_BIN_AVERAGES
    evokeds = mne.read_evokeds(path, proj=False, verbose="error") if path.exists() else []
    named = ((*evoked.comment.split(), evoked) for evoked in evokeds)
    return [TimeBin(name, int(number), float(time), evoked) for name, number, time, evoked in named]


def decay_rows(minutes: Rows) -> Iterator[dict[str, Any]]:
    """Fits each condition, component and waveform that has enough bins."""
    for rows in grouped(minutes, "condition", "component", "waveform").values():
        if len(rows) >= FEWEST_BINS:
            labels = {key: rows[0][key] for key in ("condition", "component", "waveform", "unit")}
            columns = (np.array([row[key] for row in rows]) for key in ("time_min", "amplitude", "trials"))
            yield labels | decay_row(fit_decay(*columns))


def decay_row(decay: Decay) -> dict[str, Any]:
    return {
        "initial": decay.initial,
        "final": decay.final,
        "tau_min": decay.tau,
        "determined": decay.determined,
    }
