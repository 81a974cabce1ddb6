"""Keeps running sums per condition, so memory does not grow with the recording."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator

import mne
import numpy as np
from numpy.typing import NDArray

from .epochs import Epocher, EpochFilter, Event, EventChunk, Outcome
from .noise import NoiseSum, ResponseTracker
from .rejection import REASONS, ChannelWatch, Inspection, Inspector
from .settings import EpochWindows, Settings

SENSOR_TYPES = ("grad", "mag", "eeg")
_NOISE_SAMPLES = 8


class Averager:
    """Decides each trial with the channels known to be bad by then.

    When that knowledge changes an earlier decision, `stale` is true. The caller then feeds the
    recording again to `successor()`, which judges those trials with what is known now.
    """

    def __init__(
        self, info: mne.Info, settings: Settings, *, hindsight: tuple[int, Iterable[int]] = (0, ())
    ) -> None:
        self.info, self.settings = info, settings
        self._names: list[str] = info["ch_names"]
        self.types = types = info.get_channel_types()
        settings.check(info)
        trusted = np.isin(self._names, settings.good_channels)
        self._marked = np.isin(self._names, [*info["bads"], *settings.bad_channels]) & ~trusted
        sensors = np.isin(types, SENSOR_TYPES)
        self.layout = EpochWindows(settings, info["sfreq"])
        self._filter = EpochFilter(settings, self.layout)
        self.epocher = Epocher(self.layout, len(types))
        self._inspect = Inspector(settings, types, sensors)
        self._watch = ChannelWatch(types, sensors & ~self._marked & ~trusted)
        self.noise = NoiseSum(settings, self.layout, self._filter, np.flatnonzero(sensors))
        self.responses = ResponseTracker(self.layout, self._filter, self.noise)
        self._window_probe = self._filter.probe(self.layout.picking(self.layout.response, _NOISE_SAMPLES))
        self._hindsight_trials = hindsight[0]
        self._hindsight_bad = self._marked | np.isin(np.arange(len(types)), list(hindsight[1]))
        self._sums: dict[str, NDArray[np.float64]] = {}  # (half, time, channel)
        # By the channels that broke a limit, and the one that was blamed.
        self._decisions: Counter[tuple[tuple[int, ...], int | None]] = Counter()
        self._inspected = 0
        self.outcomes: list[Outcome] = []
        self.presented: Counter[str] = Counter()
        self.accepted: Counter[str] = Counter()

    def warm_up(self) -> None:
        """Loads or compiles the per-sample loop, so that the first trial does not wait for it."""
        self._inspect(np.zeros((self.layout.length, len(self.types))), self.layout.epoch, None)

    def feed(self, chunk: EventChunk) -> None:
        for event, epoch in self.epocher.feed(chunk):
            self._take(event, epoch)

    def finish(self) -> None:
        """No more samples will come."""
        for event, epoch in self.epocher.finish():
            self._take(event, epoch)

    @property
    def stale(self) -> bool:
        bad = self._marked | self._watch.bad
        return any(
            not bad[list(offenders)].all() if blamed is None else bad[blamed]
            for offenders, blamed in self._decisions
        )

    def successor(self) -> "Averager":
        return Averager(
            self.info, self.settings, hindsight=(self._inspected, np.flatnonzero(self._watch.bad))
        )

    def found_bad(self) -> dict[str, str]:
        """The channels that the data show to be bad, and why."""
        return {
            self._names[index]: self._watch.why(index) for index in map(int, np.flatnonzero(self._watch.bad))
        }

    def bad_channels(self) -> list[str]:
        return [self._names[index] for index in np.flatnonzero(self._marked | self._watch.bad)]

    def average(self, condition: str) -> NDArray[np.float64]:
        """The average as (channel, time). The condition must have an accepted trial."""
        odd, even = self._sums[condition]
        return self._filter((odd + even) / self.accepted[condition]).T

    def halves(self, condition: str, channel: int | slice = slice(None)) -> NDArray[np.float64]:
        """The averages of the odd and of the even accepted trials, as (half, [channel,] time)."""
        count = self.accepted[condition]
        sums = zip(self._sums[condition][:, :, channel], ((count + 1) // 2, count // 2), strict=True)
        return np.array([self._filter(half.reshape(len(half), -1) / n).T.squeeze() for half, n in sums])

    def plus_minus(self, condition: str, weights: NDArray[np.float64]) -> NDArray[np.float64]:
        """The noise that is left in a weighted sum of the average's channels: half of odd minus even."""
        count = self.accepted[condition]
        odd, even = self._sums[condition] @ weights
        return self._filter((odd / ((count + 1) // 2) - even / (count // 2))[:, None])[:, 0] / 2

    def noise_left(self, condition: str) -> NDArray[np.float64]:
        """Some samples of odd minus even in the response's window, as (channel, time).

        They are as noisy as the average, and hold no response.
        """
        odd, even = (self._window_probe(half) for half in self._sums[condition])
        odds, evens = (self.accepted[condition] + 1) // 2, self.accepted[condition] // 2
        return np.asarray((odd / odds - even / evens) * np.sqrt(odds * evens) / (odds + evens)).T

    def best_channel(self, average: NDArray[np.float64]) -> int:
        """The good sensor whose response stands out most from its noise."""
        picks = self.noise.picks if len(self.noise.picks) else np.arange(len(average))
        window = self.layout.dipole or slice(None)
        noise = self.noise.variances if self.noise.trials else np.ones(len(picks))
        good = ~(self._marked | self._watch.bad)[picks] & (noise > 0)
        power = (average[picks, window] ** 2).max(axis=1)
        return int(picks[np.divide(power, noise, out=np.zeros(len(picks)), where=good).argmax()])

    def accepted_epochs(self, chunks: Iterable[EventChunk]) -> Iterator[tuple[Event, NDArray[np.float64]]]:
        """Given its recording again, each accepted epoch, filtered, as (channel, time)."""
        accepted = {outcome.event for outcome in self.outcomes if outcome.reason is None}
        epocher = Epocher(self.layout, len(self.types))
        cuts = itertools.chain(itertools.chain.from_iterable(map(epocher.feed, chunks)), epocher.finish())
        for event, epoch in cuts:
            if event in accepted and not isinstance(epoch, str):
                yield event, self._filter(np.nan_to_num(epoch, posinf=0, neginf=0)).T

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
            return
        inspection = self._inspect(epoch, self.layout.epoch, self.layout.baseline)
        self._watch.observe(inspection)
        self._inspected += 1
        self.outcomes.append(outcome := self._judge(event, inspection))
        if outcome.reason is None:
            if event.condition not in self._sums:
                self._sums[event.condition] = np.zeros((2, *epoch.shape))
            self._sums[event.condition][self.accepted[event.condition] % 2] += epoch
            self.accepted[event.condition] += 1
            self.noise.add(epoch)
            self.responses.add(event.condition, epoch, self._bad())

    def _bad(self) -> NDArray[np.bool_]:
        known = (
            self._hindsight_bad
            if self._inspected <= self._hindsight_trials
            else self._marked | self._watch.bad
        )
        return np.asarray(known)

    def _judge(self, event: Event, inspection: Inspection) -> Outcome:
        for reason, broken in zip(REASONS, inspection.broken & ~self._bad(), strict=True):
            if broken.any():
                blamed = int(np.argmax(np.where(broken, inspection.excess, -1.0)))
                self._decisions[(), blamed] += 1
                return Outcome(event, reason, self._names[blamed])
        self._decisions[tuple(np.flatnonzero(inspection.broken.any(axis=0)).tolist()), None] += 1
        return Outcome(event)
