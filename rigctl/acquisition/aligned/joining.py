"""Joins a session that only stimulated to the vendor's recording, by codes and intervals."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from rigctl.errors import Refusal

from ..markers import AnswerMarker, Legend, TrialMarker, block_start
from .recording import EventCensus, Marker, RawChunk, Recording
from .triggers.detector import RecordedTrigger

_TOLERANCE = 0.006  # seconds, beyond two samples
_DRIFT = 2e-4
_ANCHORS = 4  # the first triggers of a run, each tried against every stimulus
_FEWEST = 3


class SentTrial(NamedTuple):
    time: float
    code: int
    marker: TrialMarker
    answer: AnswerMarker | None = None
    begins_block: bool = False


class Joined:
    """A recording that gets rigctl's own markers from the trial log, where the triggers place them."""

    outdated = False

    def __init__(self, recording: Recording, sent: Sequence[SentTrial]) -> None:
        runs, self.notes = _runs(recording), list(recording.notes)
        self._recording = recording = recording.again()
        self.info, self.first_time = recording.info, recording.first_time
        self.trigger_channel = recording.trigger_channel
        if not recording.trigger_channel:
            raise Refusal(
                "The recording has no trigger channel to match the session by. Give --trigger-channel."
            )
        intervals = np.array(
            [
                b.time - a.time
                for a, b in itertools.pairwise(sent)
                if not b.marker.place or b.marker.place.step == 1
            ]
        )
        self.legend: Legend | None = Legend(
            codes={trial.marker.stimulus: trial.code for trial in sorted(sent, key=lambda t: t.code)},
            sends_codes=True,
            channel=recording.trigger_channel,
            mask=None,
            shortest_interval=float(intervals[intervals > 0].min(initial=1.0)),
        )
        samples = place(sent, runs, recording.info["sfreq"])
        codes = {trial.code for trial in sent}
        seen, placed = sum(t.code in codes for run in runs for t in run.triggers), np.isfinite(samples).sum()
        if placed < 0.9 * seen:
            self.notes.append(
                f"Only {placed} of the recording's {seen} triggers match this session. Is it the right file?"
            )
        self._markers, self._has_begun = _markers(sent, samples), False

    @property
    def progress(self) -> float:
        return self._recording.progress

    def again(self) -> "Joined":
        other = copy.copy(self)
        other._recording, other._has_begun = self._recording.again(), False
        other.notes = list(self.notes)
        return other

    def census(self) -> EventCensus:
        return self._recording.census()

    def read(self, *, final: bool) -> Iterator[RawChunk]:
        for chunk in self._recording.read(final=final):
            yield chunk._replace(markers=[] if self._has_begun else self._markers)
            self._has_begun = True


class _Run(NamedTuple):
    """Samples with no gap between them."""

    start: int
    stop: int
    triggers: list[RecordedTrigger]


def _runs(recording: Recording) -> list[_Run]:
    triggers: list[RecordedTrigger] = []
    edges, length = {0}, 0
    for chunk in recording.read(final=True):
        triggers += chunk.triggers
        edges |= {span.start for span in chunk.bad_spans if span.start == span.stop}
        length += len(chunk.samples)
    bounds = itertools.pairwise(sorted(edges | {length}))
    return [_Run(start, stop, [t for t in triggers if start <= t.sample < stop]) for start, stop in bounds]


def place(sent: Sequence[SentTrial], runs: Sequence[_Run], sfreq: float) -> NDArray[np.float64]:
    """The sample of each trial, or NaN for one that was sent while nothing was recorded."""
    times, codes = np.array([t.time for t in sent]), np.array([t.code for t in sent])
    samples = np.full(len(sent), np.nan)
    for run in runs:
        known = [trigger for trigger in run.triggers if trigger.code in set(codes.tolist())]
        first, found = int(np.flatnonzero(~np.isnan(samples)).max(initial=-1)) + 1, False
        # A resumed session's clock starts anew, so one run of the recording can need several alignments.
        while len(known) >= min(_FEWEST, len(sent)) and first < len(sent):
            at = np.array([trigger.sample for trigger in known]) / sfreq
            pairs = _best_pairs(at, np.array([t.code for t in known]), times[first:], codes[first:], sfreq)
            if len(pairs) < min(_FEWEST, len(sent)):
                break
            recorded, trials = at[pairs[:, 0]], first + pairs[:, 1]
            expected = (times + np.interp(times, times[trials], recorded - times[trials])) * sfreq
            inside = (np.arange(len(sent)) >= first) & (expected >= run.start) & (expected < run.stop)
            samples[first:] = np.where(inside, expected, np.nan)[first:]
            first, known, found = int(trials[-1]) + 1, known[pairs[-1, 0] + 1 :], True
        if len(known) > _FEWEST * 3 and not found:
            raise Refusal(
                "The recording's triggers do not follow the codes and intervals of this session. "
                "Give this session's files, in the order in which they were recorded."
            )
    if np.isnan(samples).all():
        raise Refusal(
            "No stimulus of the session is among the recording's triggers. Check the channel and its mask."
        )
    return samples


def _best_pairs(
    at: NDArray[np.float64],
    seen: NDArray[np.int64],
    times: NDArray[np.float64],
    codes: NDArray[np.int64],
    sfreq: float,
) -> NDArray[np.intp]:
    """(trigger, trial) for the shift that explains most. The earliest wins: files come in order."""
    best, coded = np.empty((0, 2), np.intp), np.flatnonzero(codes)
    for anchor in range(min(_ANCHORS, len(at))):
        slack = _TOLERANCE + 2 / sfreq + _DRIFT * np.abs(at - at[anchor])
        for trial in np.flatnonzero(codes == seen[anchor]):
            shifted = at - at[anchor] + times[trial]
            nearest = coded[np.searchsorted((times[coded[1:]] + times[coded[:-1]]) / 2, shifted)]
            fits = np.flatnonzero((np.abs(times[nearest] - shifted) <= slack) & (codes[nearest] == seen))
            if len(fits) > len(best):
                best = np.column_stack([fits, nearest[fits]])
        if len(best) == len(at):
            break
    if not len(best):
        return best
    # Chance explains scattered triggers. A true match explains nearly all of those that it spans.
    is_dense = len(best) >= 0.9 * (best[-1, 0] - best[0, 0] + 1) and len(best) >= min(0.5 * len(at), 30)
    return best if is_dense else best[:0]


def _markers(sent: Sequence[SentTrial], samples: NDArray[np.float64]) -> list[Marker]:
    markers = []
    for trial, sample in zip(sent, samples.tolist(), strict=True):
        if trial.begins_block:
            markers.append(Marker(-1e9, block_start(trial.marker.block), ours=True))
        if np.isnan(sample):  # far from any trigger
            markers.append(Marker(-1e9, str(trial.marker), ours=True, lost="outside the recording"))
        else:
            markers.append(Marker(sample, str(trial.marker), ours=True))
        if trial.answer:
            markers.append(markers[-1]._replace(text=str(trial.answer)))
    return markers
