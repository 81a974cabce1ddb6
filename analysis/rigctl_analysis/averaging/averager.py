"""Keeps running sums per condition, so memory does not grow with the recording."""

import itertools
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import mne
import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from ..movement import HeadPath
from .causes import CauseFinder
from .detection import ResponseTracker
from .epochs import Epocher, EpochFilter
from .head_position import CommonPosition
from .noise import NoiseSum
from .referencing import Projectors, Reference
from .rejection import REASONS, ChannelWatch, Inspection, Inspector
from .scatter import Drift, SubAverages, response_bins
from .settings import EpochWindows, Settings
from .stream import Event, EventChunk, Outcome

SENSOR_TYPES = ("grad", "mag", "eeg")
Sort = Callable[[Event], Sequence[str] | None]


class Averager:
    """Decides each trial with the channels known to be bad by then.

    When that knowledge changes an earlier decision, `stale` is true. The caller then feeds the
    recording again to `successor()`, which judges those trials with what is known now.

    `info` describes the averages: the recording's channels, and then the derivations. Along `path` the head
    moves. Each of `measures` is rows of weights over the epoch's samples, whose scatter is to be known.
    `sort` gives the further conditions that an event also belongs to, or None while that is not known yet.
    """

    def __init__(
        self,
        info: mne.Info,
        settings: Settings,
        *,
        live: bool = False,
        hindsight: tuple[int, Iterable[int]] = (0, ()),
        path: HeadPath | None = None,
        measures: Mapping[str, Array] | None = None,
        sort: Sort = lambda _: (),
    ) -> None:
        settings.check(info)
        self._recorded_info, self.settings, self._live = info, settings, live
        self.reference = Reference(info, settings)
        self._projectors = Projectors(self.reference.info)
        self.info = self._projectors.info
        self._names: list[str] = self.info["ch_names"]
        self.types = types = self.info.get_channel_types()
        trusted = np.isin(self._names, settings.good_channels)
        self._marked = np.isin(self._names, [*info["bads"], *settings.bad_channels]) & ~trusted
        sensors = np.isin(types, SENSOR_TYPES)
        self.layout = EpochWindows(settings, info["sfreq"])
        self._filter = EpochFilter(settings, self.layout)
        self.epocher = Epocher(info, settings, self.layout, live=live)
        needed = sensors | np.isin(self._names, [*settings.measured, *settings.derivations])
        needed[self.reference.named] = True
        self._inspect = Inspector(settings, self.reference.limit_types, needed, self.layout)
        self._watch = ChannelWatch(types, sensors & ~self._marked & ~trusted)
        self.causes = CauseFinder(self.info, settings, self.layout, self._inspect)
        self.noise = NoiseSum(settings, self.layout, self._filter, np.flatnonzero(sensors))
        self.responses = ResponseTracker(self.layout, self._filter, self.noise, self._projectors)
        self._bins = response_bins(self.layout)
        self._sub_averages = SubAverages(self._filter.probe(self._bins))
        self._measures = measures or {}
        self._scatters = {
            name: SubAverages.as_many_as_fit(self._filter.probe(rows), len(types))
            for name, rows in self._measures.items()
        }
        self.head = CommonPosition(self.info, path)
        self._drift = Drift(self.layout)
        self._hindsight_trials = hindsight[0]
        self._hindsight_bad = self._marked | np.isin(np.arange(len(types)), list(hindsight[1]))
        self._sums: dict[str, NDArray[np.float64]] = {}  # (half, time, channel)
        # By the channels that broke a limit, and the one that was blamed.
        self._decisions: Counter[tuple[tuple[int, ...], int | None]] = Counter()
        self._references: set[tuple[int, ...]] = set()  # the channels of each that has been used
        self._inspected = 0
        self._sort = sort
        self._unsorted: deque[tuple[Event, NDArray[np.float64] | None]] = deque()
        self._further: set[str] = set()  # those conditions, whose trials are counted elsewhere too
        self.outcomes: list[Outcome] = []
        self.presented: Counter[str] = Counter()
        self.accepted: Counter[str] = Counter()

    def warm_up(self) -> None:
        """Loads or compiles the per-sample loops, so that the first trial does not wait for them."""
        self._inspect(blank := np.zeros((self.layout.length, len(self.types))), None)
        if self.epocher.filter:
            self.epocher.filter.sections.backward(blank)

    def feed(self, chunk: EventChunk) -> None:
        self._drift.expect(chunk.bad_spans)
        for event, epoch in self.epocher.feed(chunk):
            self._take(event, epoch)
        self._sort_further()

    def finish(self) -> None:
        """No more samples will come."""
        for event, epoch in self.epocher.finish():
            self._take(event, epoch)
        self._sort_further()

    @property
    def trials_accepted(self) -> int:
        return sum(count for name, count in self.accepted.items() if name not in self._further)

    @property
    def stale(self) -> bool:
        bad = self._bad_now()
        return bool(self._references - {self.reference.channels(bad)}) or any(
            not bad[list(offenders)].all() if blamed is None else bad[blamed]
            for offenders, blamed in self._decisions
        )

    @property
    def provisional(self) -> bool:
        """Whether an averager that is not live, and so can wait for its filters, would do better."""
        return self._live and self.epocher.filter is not None

    def successor(self, path: HeadPath | None = None, sort: Sort | None = None) -> "Averager":
        hindsight = self._inspected, np.flatnonzero(self._watch.bad)
        return Averager(
            self._recorded_info,
            self.settings,
            live=self._live,
            hindsight=hindsight,
            path=path,
            measures=self._measures,
            sort=sort or self._sort,
        )

    def found_bad(self) -> dict[str, str]:
        """The channels that the data show to be bad, and why."""
        return {
            self._names[index]: self._watch.why(index) for index in map(int, np.flatnonzero(self._watch.bad))
        }

    def bad_channels(self) -> list[str]:
        return [self._names[index] for index in np.flatnonzero(self._bad_now())]

    def average(self, condition: str) -> NDArray[np.float64]:
        """The average as (channel, time). The condition must have an accepted trial."""
        odd, even = self._sums[condition]
        return self._as_averaged(condition, self._filter((odd + even) / self.accepted[condition])).T

    def halves(self, condition: str, channel: int | slice = slice(None)) -> NDArray[np.float64]:
        """The averages of the odd and of the even accepted trials, as (half, [channel,] time)."""
        count = self.accepted[condition]
        sums = zip(
            self._as_averaged(condition, self._sums[condition])[:, :, channel],
            ((count + 1) // 2, count // 2),
            strict=True,
        )
        return np.array([self._filter(half.reshape(len(half), -1) / n).T.squeeze() for half, n in sums])

    def scatter(self, condition: str, waveform: NDArray[np.float64]) -> NDArray[np.float64]:
        """The noise of the average's response window summed along `waveform`, as (sub-average, channel).

        `scatter.T @ scatter` estimates its covariance. The condition must have two accepted trials.
        """
        weights = (self._bins[:, self.layout.response] > 0) @ waveform
        return self._as_averaged(condition, self._sub_averages.scatter(condition, weights))

    def standard_error(self, condition: str, measure: str, rows: Array, channels: Array) -> float:
        """Of the sum over a measure's rows and the average's channels, with these weights on each.

        It is the trials' standard deviation over the root of their number, as MNE's `compute_sme` has it.
        """
        bad = self._bad_now()
        channels = self.head.weights_before(condition, channels, bad)
        if (patterns := self._projectors.patterns(bad)).size:
            channels = channels - patterns @ (channels @ self.reference.as_derivations_see(patterns))
        scatter = self._scatters[measure].scatter(condition, rows, channels)
        return float(np.linalg.norm(scatter) * np.sqrt(1 - 1 / self.accepted[condition]))

    def degrees_of_freedom(self, condition: str, measure: str) -> int:
        """Of `standard_error`."""
        return self._scatters[measure].count(condition) - 1

    def conditions_of(self, event: Event) -> list[str]:
        return [event.condition, *(self._sort(event) or ())]

    def drift(self, condition: str) -> NDArray[np.float64] | None:
        """What steady drift has added to the average, as (channel, time). A high-pass leaves none."""
        if (slopes := self._drift.slopes(condition)) is None:
            return None
        times = self.layout.times
        return np.outer(self._as_averaged(condition, slopes), times - times[self.layout.noise].mean())

    def noise_variances(self) -> NDArray[np.float64]:
        """Of one trial at `noise.picks`, after the projectors. There must be a trial with a baseline."""
        patterns = self._projectors.patterns(self._bad_now())[self.noise.picks]
        if not patterns.size:
            return self.noise.variances
        along = self.noise.covariance @ patterns
        removed = ((2 * along - patterns @ (patterns.T @ along)) * patterns).sum(axis=1)
        return np.asarray(self.noise.variances - removed).clip(0)

    def best_channel(self, average: NDArray[np.float64]) -> int:
        """The good sensor whose response stands out most from its noise."""
        picks = self.noise.picks if len(self.noise.picks) else np.arange(len(average))
        window = self.layout.dipole or slice(None)
        noise = self.noise_variances() if self.noise.trials else np.ones(len(picks))
        good = ~self._bad_now()[picks] & (noise > 0)
        power = (average[picks, window] ** 2).max(axis=1)
        return int(picks[np.divide(power, noise, out=np.zeros(len(picks)), where=good).argmax()])

    def accepted_epochs(self, chunks: Iterable[EventChunk]) -> Iterator[tuple[Event, NDArray[np.float64]]]:
        """Given its recording again, each accepted epoch, filtered, as (channel, time)."""
        accepted = {outcome.event for outcome in self.outcomes if outcome.reason is None}
        epocher = Epocher(self._recorded_info, self.settings, self.layout, live=self._live)
        cuts = itertools.chain(itertools.chain.from_iterable(map(epocher.feed, chunks)), epocher.finish())
        for event, epoch in cuts:
            if event in accepted and not isinstance(epoch, str):
                padded = np.nan_to_num(self.reference.with_derivations(epoch), posinf=0, neginf=0)
                self.reference.apply(padded, self._bad_now())
                projected = self._projected(self._filter(padded))
                yield event, np.asarray(self.head.of_trial(event.sample, projected, self._bad_now()), float).T

    def covariance(self) -> mne.Covariance | None:
        """One trial's noise covariance, not yet shrunk. None without an accepted trial or a baseline."""
        if not self.noise.trials:
            return None
        names = [self._names[index] for index in self.noise.picks]
        bads = [name for name in self.bad_channels() if name in names]
        nfree = round(self.noise.independent_samples)
        return mne.Covariance(self.noise.covariance, names, bads, [], nfree, verbose="error")

    def _take(self, event: Event, epoch: NDArray[np.float64] | str) -> None:
        self.presented[event.condition] += 1
        if isinstance(epoch, str):
            self.outcomes.append(Outcome(event, epoch))
            self._drift.interrupt()
            self._unsorted.append((event, None))
            return
        epoch = self.reference.with_derivations(epoch)
        inspection = self._inspect_and_reference(event, epoch)
        self.outcomes.append(outcome := self._judge(event, inspection))
        if outcome.reason in ("amplitude", "step"):
            self.causes.add(epoch[self.layout.epoch], inspection, self._bad())
        if outcome.reason is None:
            self._add(event, epoch)
            self.noise.add(epoch)
            self.responses.add(event, epoch, self._bad())
            if not self.settings.highpass:
                self._drift.add(event, epoch)
        else:
            self._drift.interrupt()
        self._unsorted.append((event, None if outcome.reason else epoch))
        self._sort_further()

    def _add(self, event: Event, epoch: NDArray[np.float64]) -> None:
        if event.condition not in self._sums:
            self._sums[event.condition] = np.zeros((2, *epoch.shape))
        self._sums[event.condition][self.accepted[event.condition] % 2] += epoch
        self.accepted[event.condition] += 1
        for sub_averages in (self._sub_averages, *self._scatters.values()):
            sub_averages.add(event.condition, epoch)
        self.head.add(event.condition, event.sample)

    def _sort_further(self) -> None:
        while self._unsorted and (names := self._sort(self._unsorted[0][0])) is not None:
            event, epoch = self._unsorted.popleft()
            self._further.update(names)
            self.presented.update(names)
            if epoch is not None:
                for name in names:
                    self._add(replace(event, condition=name), epoch)
                    self._drift.share(event.condition, name)

    def _inspect_and_reference(self, event: Event, epoch: NDArray[np.float64]) -> Inspection:
        """Changes the epoch in place, and lets it count towards the verdicts on the channels."""
        ranges = None
        if self.settings.flat:
            recorded = self.epocher.recorded_range(event)
            ranges = np.pad(recorded, (0, len(self.types) - len(recorded)), constant_values=np.inf)
        inspection = self._inspect(epoch, ranges)
        self._inspected += 1
        if not self.reference.is_new:
            self._watch.observe(inspection)
            return inspection
        # Against the median, so that a bad channel spoils no other, and no verdict depends on an earlier one.
        self._watch.observe(self._inspect.again(self.reference.against_median(epoch), inspection))
        self._references.add(self.reference.channels(self._bad()))
        self.reference.apply(epoch, self._bad())
        return self._inspect.again(epoch, inspection)

    def _as_averaged(self, condition: str, data: Array) -> NDArray[np.float64]:
        return np.asarray(self.head.of_average(condition, self._projected(data), self._bad_now()))

    def _projected(self, data: Array) -> NDArray[np.float64]:
        """Of data whose last axis is the channels."""
        patterns = self._projectors.patterns(self._bad_now())
        if not patterns.size:
            return np.asarray(data)
        return data - (data @ patterns) @ self.reference.as_derivations_see(patterns).T

    def _bad_now(self) -> NDArray[np.bool_]:
        return self.reference.with_spoilt_derivations(self._marked | self._watch.bad)

    def _bad(self) -> NDArray[np.bool_]:
        """For the trial at hand."""
        if self._inspected <= self._hindsight_trials:
            return self.reference.with_spoilt_derivations(self._hindsight_bad)
        return self._bad_now()

    def _judge(self, event: Event, inspection: Inspection) -> Outcome:
        # A named reference is in every channel, so its being bad excuses nothing.
        for channel in self.reference.named:
            if inspection.broken[0, channel]:
                return Outcome(event, REASONS[0], self._names[channel])
        for reason, broken in zip(REASONS, inspection.broken & ~self._bad(), strict=True):
            if broken.any():
                blamed = int(np.argmax(np.where(broken, inspection.excess, -1.0)))
                self._decisions[(), blamed] += 1
                return Outcome(event, reason, self._names[blamed])
        self._decisions[tuple(np.flatnonzero(inspection.broken.any(axis=0)).tolist()), None] += 1
        return Outcome(event)
