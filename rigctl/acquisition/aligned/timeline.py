"""When each sample of a stream was taken, from stamps that jitter, jump and belie the declared rate.

The stamps are summed up in blocks of a quarter of a second, so neither memory nor the result depends on
how they arrive. Each question is answered from all blocks so far.
"""

import bisect
import itertools
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Stamps = NDArray[np.float64]

# In seconds.
_BLOCK = 0.25
_PROOF = 3.0  # for which a jump must last to be a gap rather than a late chunk
_LONGEST_BURST = 10.0
# In blocks.
_WINDOWS = (1200, 120, 24, 6)  # to either side of a time, through which its line is laid
_RATE_WINDOW = 8
_SMALLEST_GAP = 0.75  # samples
_OTHER_RATE = 0.005  # a smaller difference moves a peak at 200 ms by less than 1 ms
_LARGEST_RATIO = 20  # beyond it the stamps are not seconds
_PROBES = 4  # stamps that are kept of each block, to tell how they scatter


class Rate(NamedTuple):
    used: float
    measured: float | None
    others: tuple[tuple[int, int, float], ...] = ()  # first sample, stop and rate of spans at another


class _Line(NamedTuple):
    sample: float
    time: float
    period: float

    def at(self, sample: float) -> float:
        return self.time + (sample - self.sample) * self.period


@dataclass
class _Segment:
    """Samples with no gap between them. A block is (sample, time) of its mean and of its earliest stamp."""

    start: int
    stop: int
    earliest: float
    latest: float
    blocks: list[tuple[float, float, float, float]] = field(default_factory=list)
    probes: list[tuple[float, float]] = field(default_factory=list)


class Timeline:
    def __init__(self, sfreq: float) -> None:
        """`sfreq` is the declared rate, or zero."""
        self._sfreq = sfreq
        self._period = 1 / (sfreq or 1000.0)
        self._tolerance = _SMALLEST_GAP * self._period
        self._recent: deque[tuple[float, float]] = deque(maxlen=64)  # each block's period and jitter
        self._segments: list[_Segment] = []
        self._unsettled = np.empty(0)
        self._block: list[tuple[int, Stamps]] = []  # the open one, in parts with their first samples
        self._received: list[Stamps] = []  # all of its stamps, also those that are not trusted
        self._room = 0  # samples until it is closed
        self._anchor: float | None = None  # the last settled stamp of this segment
        self._reviewed = -1
        self._has_slow_packets = False  # each is counted back at a rate that is too high
        self._jitters: list[float] = []
        self._lines: dict[int, tuple[object, _Line]] = {}
        self._is_one_sided, self._judged_at = False, 0
        self.gaps: list[int] = []  # the samples before which data are missing
        self.settled = 0  # no further gap will be found before this sample

    def add(self, stamps: Stamps) -> None:
        self._unsettled = np.concatenate([self._unsettled, stamps])
        self._settle(final=False)

    def finish(self) -> None:
        self._settle(final=True)
        self._close_block()
        self._judged_at, self._lines = 0, {}

    def samples_at(self, time: float) -> Iterator[float]:
        """Each settled sample that was taken at this time. After a clock's reset there may be two."""
        for segment in self._segments:
            if segment.earliest - 1 - self._tolerance < time < segment.latest + 1 + self._tolerance:
                line = self._line(segment, bisect.bisect(segment.blocks, time, key=lambda block: block[1]))
                sample = line.sample + (time - line.time) / line.period
                if segment.start - 0.5 <= sample <= segment.stop - 0.5:
                    yield sample

    def samples_after(self, time: float) -> Iterator[tuple[int, float]]:
        """The first sample and stamp of each segment that begins later."""
        return ((segment.start, segment.earliest) for segment in self._segments if segment.earliest > time)

    def spans(self, time: float, margin: float) -> bool:
        return any(s.earliest - margin < time < s.latest + margin for s in self._segments)

    def time_at(self, sample: int) -> float:
        segment = self._segments[bisect.bisect(self.gaps, sample)]
        return self._line(segment, bisect.bisect(segment.blocks, (sample,))).at(sample)

    def jitter(self) -> float:
        """The standard deviation of the stamps about their line."""
        residuals = self._residuals(_WINDOWS[1])
        return float(residuals.std()) if len(residuals) else 0.0

    def lateness(self) -> float:
        """By how much the stamps lie behind their line, on average."""
        segment = max(self._segments, key=lambda segment: len(segment.blocks))
        some = segment.blocks[:: len(segment.blocks) // 50 + 1]
        lags = [time - self.time_at(round(sample)) for sample, time, _, _ in some]
        return float(np.mean(lags)) if self._is_one_sided else 0.0

    def rate(self) -> Rate:
        """The declared rate, unless the stamps show that most of the samples were taken at another."""
        runs = [run for segment in self._segments for run in self._even_runs(segment)]
        if not runs:
            return Rate(self._sfreq or 1 / self._period, None)
        starts, stops, periods, doubts = np.array(runs).T
        seconds = (stops - starts) * periods

        def near(period: float) -> NDArray[np.bool_]:
            return np.asarray(np.abs(periods / period - 1) <= _OTHER_RATE + doubts)

        longest = near(float(periods[seconds.argmax()]))
        declared = near(1 / self._sfreq) if self._sfreq else ~np.ones_like(longest)
        is_declared = seconds[declared].sum() >= seconds[longest].sum() / 2
        usual = declared if is_declared else longest
        measured = float((stops - starts)[usual].sum() / seconds[usual].sum())
        if self._sfreq and not 1 / _LARGEST_RATIO < measured / self._sfreq < _LARGEST_RATIO:
            return Rate(self._sfreq, measured)
        is_whole = abs(round(measured) / measured - 1) < 5e-4 + doubts[usual].min() / 2
        used = self._sfreq if is_declared else round(measured) if is_whole else float(f"{measured:.4g}")
        # A rate that only wanders does less harm than the loss of its trials.
        other = (np.abs(periods * used - 1) > 4 * _OTHER_RATE + 2 * doubts) & (
            seconds > np.where(np.abs(periods * used - 1) > 0.2, 1, 10)
        )
        # Without a gap, the moment of the change is not known well, nor the time of a sample near it.
        borders, margin = {0, *self.gaps, self.settled}, round(1.25 * _RATE_WINDOW * _BLOCK * used)
        others = tuple(
            (
                start - margin * (start not in borders),
                stop + margin * (stop not in borders),
                float(f"{1 / period:.3g}"),
            )
            for (start, stop, period, _), is_other in zip(runs, other, strict=True)
            if is_other
        )
        return Rate(float(used), measured, others)

    # Gaps

    def _settle(self, *, final: bool) -> None:
        while len(stamps := self._unsettled):
            if self._anchor is None:
                self._segments.append(_Segment(self.settled, self.settled, stamps[0], stamps[0]))
                self._take(1)
                continue
            excess = np.diff(stamps[: self._room or self._block_size()], prepend=self._anchor) - self._period
            jumps = np.flatnonzero(np.abs(excess) > self._tolerance)
            if not len(jumps) or jumps[0]:
                self._take(int(jumps[0]) if len(jumps) else len(excess))
                continue
            ahead, is_whole = self._ahead()
            lag = np.abs(ahead - self._anchor - self._period * np.arange(1, len(ahead) + 1))
            if len(back := np.flatnonzero(lag <= self._tolerance)):
                self._take(int(back[0]), trusted=False)
                self._take(1)
            elif not (final or is_whole):
                break
            elif self._reviewed == self.settled or self._review(ahead):
                self._close_block()
                self.gaps.append(self.settled)
                self._anchor = None

    def _ahead(self) -> tuple[Stamps, bool]:
        """The stamps by which a jump is judged, and whether they have all come."""
        assert self._anchor is not None
        stamps, count = self._unsettled, max(math.ceil(_PROOF / self._period), 32)
        lag, sixth = stamps[0] - self._anchor, count // 6
        if len(stamps) > sixth and stamps[sixth] - stamps[0] < sixth * self._period - 0.1 * lag and lag > 0:
            count += math.ceil(min(lag, _LONGEST_BURST) / self._period)  # the sender is catching up
        elif len(late := np.flatnonzero(stamps[32:count] > stamps[0] + _PROOF)):
            count = 32 + int(late[0])
        return stamps[:count], len(stamps) >= count

    def _review(self, ahead: Stamps) -> bool:
        """Learns the period and the jitter from what follows a jump. Returns whether the rate has changed."""
        self._reviewed, old, is_first = self.settled, self._period, len(self._recent) < 4
        if len(ahead) < 32:
            return False
        parts = np.array_split(np.arange(1, len(ahead)), min(12, len(ahead) // 8))
        blocks = [ahead[part[0] - 1 : part[-1] + 1] for part in parts]
        periods = np.array([(block[-1] - block[0]) / (len(block) - 1) for block in blocks])
        period, mean = float(np.median(periods)), (ahead[-1] - ahead[0]) / (len(ahead) - 1)
        if not abs(period - mean) < 0.5 * mean and (np.diff(ahead) > 0).mean() < 0.5:
            period = mean  # whole packets share a stamp
        kind = _kind_of_jumps(ahead, blocks, old)
        self._has_slow_packets |= kind == "packets"
        period = old if period <= 0 or kind == "losses" else period
        differs = abs(period / old - 1) > 0.1 + 2 * float(np.median(np.abs(periods / period - 1)))
        if is_first or differs:
            self._recent.clear()
        period = period if differs or is_first else old
        self._learn([(period, _jitter(block, period)) for block in blocks])
        return differs and not is_first

    def _learn(self, blocks: list[tuple[float, float]]) -> None:
        self._recent += blocks
        periods, jitters = (sorted(column) for column in zip(*self._recent, strict=True))
        if len(periods) >= 4 and periods[len(periods) // 2] > 0:
            self._period = periods[len(periods) // 2]
        self._tolerance = max(_SMALLEST_GAP * self._period, 2 * jitters[round(0.9 * (len(jitters) - 1))])

    def _block_size(self) -> int:
        return max(round(_BLOCK / self._period), 8)

    def _take(self, count: int, *, trusted: bool = True) -> None:
        taken, self._unsettled = self._unsettled[:count], self._unsettled[count:]
        segment = self._segments[-1]
        self._received.append(taken)
        if trusted:
            self._block.append((self.settled, taken))
            self._anchor = segment.latest = float(taken[-1])
        segment.stop = self.settled = self.settled + count
        self._room = max((self._room or self._block_size()) - count, 0)
        if not self._room:
            self._close_block()

    def _close_block(self) -> None:
        self._room, received, self._received = 0, self._received, []
        if not self._block:
            return
        (samples, stamps), segment, self._block = self._open_block(), self._segments[-1], []
        block = self._summary(samples, stamps)
        # Unevenly spaced, or they might all be the last of their packets.
        probes = ((len(segment.probes) + np.arange(_PROBES)) * 0.618034 % 1 * len(stamps)).astype(int)
        segment.probes += zip(samples[probes].tolist(), stamps[probes].tolist(), strict=True)
        segment.blocks.append(block)
        if len(segment.blocks) > 1:
            before = segment.blocks[max(len(segment.blocks) - 1 - _RATE_WINDOW, 0)]
            period = (block[1] - before[1]) / (block[0] - before[0])
            may_lose = 1 < self._period * self._sfreq < 1.25 and not self._has_slow_packets
            declared = [1 / self._sfreq] if may_lose else []
            self._jitters.append(_jitter(np.concatenate(received), self._period, *declared))
            self._learn([(period, self._jitters[-1])])

    def _open_block(self) -> tuple[Stamps, Stamps]:
        samples = [first + np.arange(len(stamps), dtype=float) for first, stamps in self._block]
        return np.concatenate(samples), np.concatenate([stamps for _, stamps in self._block])

    def _summary(self, samples: Stamps, stamps: Stamps) -> tuple[float, float, float, float]:
        since = stamps - stamps[0]
        low = int((since - samples * self._period).argmin())
        return float(samples.mean()), float(stamps[0] + since.mean()), float(samples[low]), float(stamps[low])

    # Lines

    def _line(self, segment: _Segment, block: int) -> _Line:
        """The longest that agrees with the shortest. It averages out jitter, unless the rate wanders."""
        if self.settled > 1.25 * self._judged_at:
            self._is_one_sided, self._judged_at = _is_one_sided(self._residuals(_WINDOWS[0])), self.settled
        lines = [self._cached_fit(segment, block, reach) for reach in _WINDOWS]
        here = segment.blocks[min(block, len(segment.blocks) - 1)][0] if segment.blocks else segment.start
        # Losses that the jitter hides look like a slow rate, and move the floor for good.
        may_lose = 1.0015 < lines[0].period * self._sfreq < 1.25
        lines += [self._cached_fit(segment, block, 2)] if may_lose else []
        allowed = 0.5 if may_lose else 3 if self._is_one_sided else 2
        tolerance = max(self._period / 4, allowed * self._usual_jitter())
        return next(line for line in lines if abs(line.at(here) - lines[-1].at(here)) <= tolerance)

    def _cached_fit(self, segment: _Segment, block: int, reach: int) -> _Line:
        """Times come in order, so each length of line need keep only its latest."""
        step = max(reach // 8, 1)
        first, stop = max(block - block % step - reach, 0), block - block % step + step + reach
        known = min(stop, len(segment.blocks)) if len(segment.blocks) > _RATE_WINDOW else segment.stop
        key = (segment.start, first, known, self._is_one_sided)
        if self._lines.get(reach, (None,))[0] != key:
            self._lines[reach] = key, self._fit(segment.blocks[first:stop])
        return self._lines[reach][1]

    def _usual_jitter(self) -> float:
        jitters = self._jitters[:: len(self._jitters) // 200 + 1]
        return sorted(jitters)[round(0.9 * (len(jitters) - 1))] if jitters else 0.0

    def _fit(self, blocks: list[tuple[float, float, float, float]]) -> _Line:
        blocks = blocks or [self._summary(*self._open_block())]
        points = np.array(blocks)[:, 2:] if self._is_one_sided else np.array(blocks)[:, :2]
        x, y = (points - points[0]).T
        if x[-1] * self._period < 0.9 * _BLOCK:
            offset, period = float((y - x * self._period).mean()), self._period
        else:
            offset, period = _line_below(x, y) if self._is_one_sided else np.polyfit(x, y, 1)[::-1]
        return _Line(points[0, 0], points[0, 1] + offset, period if period > 0 else self._period)

    def _residuals(self, blocks: int) -> Stamps:
        """Of the probes, about a line through each so many blocks."""
        parts = [np.empty(0)]
        for segment in (segment for segment in self._segments if len(segment.blocks) >= _RATE_WINDOW):
            probes = np.array(segment.probes) - segment.probes[0]
            for x, y in (
                part.T for part in np.array_split(probes, max(len(probes) // (blocks * _PROBES), 1))
            ):
                parts.append(y - np.polyval(np.polyfit(x - x[0], y, 1), x - x[0]))
        return np.concatenate(parts)

    def _even_runs(self, segment: _Segment) -> Iterator[tuple[int, int, float, float]]:
        """Its parts that have one rate: first sample, stop, period, and how far off that may be."""
        if len(segment.blocks) < 3:
            return
        x, y = (np.array(segment.blocks)[:, :2] - (0, segment.earliest)).T
        jitter = self._usual_jitter()
        knots = np.linspace(0, len(x) - 1, max(len(x) // _RATE_WINDOW, 1) + 1).round().astype(int)
        periods = np.diff(y[knots]) / np.diff(x[knots])
        changes = np.abs(np.diff(periods)) > periods[1:] * (0.1 + 2 * jitter)
        for first, last in itertools.pairwise(knots[[0, *(np.flatnonzero(changes) + 1), -1]].tolist()):
            period = float(np.polyfit(x[first : last + 1], y[first : last + 1], 1)[0])
            if period > 1e-7:  # stamps that stand still say nothing of the rate
                start = round(x[first]) if first else segment.start
                stop = round(x[last]) if last < len(x) - 1 else segment.stop
                yield start, stop, period, jitter / ((stop - start) * period)


def _jitter(stamps: Stamps, *periods: float) -> float:
    """How much earlier a stamp is than one before it foretold, at the period that suits them best.

    Lost samples only make stamps later, so they are no jitter. Nor is another rate.
    """
    own = (stamps[-1] - stamps[0]) / max(len(stamps) - 1, 1)
    slopes = np.array([*periods, own if own > 0.3 * periods[0] else periods[0]])[:, None]
    residuals = stamps - stamps[0] - slopes * np.arange(len(stamps))
    return float((np.maximum.accumulate(residuals, axis=1) - residuals).max(axis=1).min())


def _kind_of_jumps(
    stamps: Stamps, blocks: list[Stamps], period: float
) -> Literal["losses", "packets"] | None:
    """If the period holds between jumps forward. At a wrong rate those come with every packet."""
    tolerance = max(_SMALLEST_GAP * period, 2 * max(_jitter(block, period) for block in blocks))
    excess = np.diff(stamps) - period
    jumps, duration = np.flatnonzero(excess > tolerance), period * len(excess)
    if not len(jumps) or abs(excess.sum() - excess[jumps].sum()) > _OTHER_RATE * duration + tolerance:
        return None
    steps = np.diff(jumps)
    is_regular = len(steps) > 1 and steps.std() < min(0.02 * len(steps), 0.2) * steps.mean()
    return "packets" if is_regular or excess[jumps].sum() > 0.6 * duration else "losses"


def _is_one_sided(residuals: Stamps) -> bool:
    """A link can only make a sample late, so the earliest stamps are the truest.

    The exception is plain noise, bell-shaped and with no memory, which has no floor to follow.
    """
    if len(residuals) < 40 or residuals.std() < 1e-6:
        return False
    scores = residuals / residuals.std()
    memory = scores[5 * _PROBES :] @ scores[: -5 * _PROBES] / len(scores)  # over more than a second
    return bool((scores**3).mean() > 0.5 or (scores**4).mean() < 2.3 or memory > 0.25)


def _line_below(x: Stamps, y: Stamps) -> tuple[float, float]:
    """The nearest that no point is under: the edge of their convex hull that passes their middle."""
    hull: list[tuple[float, float]] = []
    for u, v in zip(x.tolist(), y.tolist(), strict=True):
        while len(hull) > 1:
            (a, b), (c, d) = hull[-2:]
            if (d - b) * (u - a) < (v - b) * (c - a):
                break
            hull.pop()
        hull.append((u, v))
    right = min(max(bisect.bisect(hull, (float(x.mean()),)), 1), len(hull) - 1)
    (a, b), (c, d) = hull[right - 1 : right + 1]
    return b - a * (d - b) / (c - a), (d - b) / (c - a)
