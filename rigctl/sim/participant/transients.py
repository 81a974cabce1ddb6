"""Short signals with a fixed pattern over the sensors: responses, blinks, heartbeats, artefacts."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from rigctl_analysis.arrays import Array

from .head import SampleArray


class Waveform:
    """A smooth curve through (milliseconds, value) knots. It never overshoots, so its peaks are knots."""

    def __init__(self, *knots: tuple[float, float]) -> None:
        self._knots = knots
        milliseconds, values = np.transpose(knots)
        self.curve = PchipInterpolator(milliseconds / 1e3, values)
        self.start, self.end = knots[0][0] / 1e3, knots[-1][0] / 1e3
        self.peak_ms, self.peak = max(knots, key=lambda knot: abs(knot[1]))

    def scaled(self, in_time: float, in_size: float) -> "Waveform":
        return Waveform(*((ms * in_time, value * in_size) for ms, value in self._knots))

    def blurred(self, jitter: float) -> "Waveform":
        """The mean over trials whose latency has this standard deviation, in seconds."""
        if not jitter:
            return self
        step = 1e-4
        times = np.arange(self.start - 4 * jitter, self.end + 4 * jitter, step)
        values = gaussian_filter1d(self.curve(times.clip(self.start, self.end)), jitter / step)
        return Waveform(*zip((times * 1e3).tolist(), values.tolist(), strict=True))


class Transients:
    """The transients that have not ended yet."""

    def __init__(self, sfreq: float) -> None:
        self._sfreq = sfreq
        self._pending: list[tuple[int, SampleArray, SampleArray]] = []  # first sample, course, pattern

    def __len__(self) -> int:
        return len(self._pending)

    def add(self, time: float, waveform: Waveform, pattern: Array) -> None:
        # Rounded first, so that a time on a sample is not pushed to the next one by floating point.
        first, stop = (
            math.ceil(round((time + edge) * self._sfreq, 6)) for edge in (waveform.start, waveform.end)
        )
        course = waveform.curve(np.arange(first, stop) / self._sfreq - time)
        self._pending.append((first, course.astype(np.float32), pattern.astype(np.float32)))

    def mix_into(self, samples: SampleArray, first: int) -> None:
        """Add what falls into `samples`, which begin at sample `first`, and forget what has ended."""
        stop = first + len(samples)
        for start, course, pattern in self._pending:
            low, high = max(first, start), min(stop, start + len(course))
            if low < high:
                samples[low - first : high - first] += np.outer(course[low - start : high - start], pattern)
        self._pending = [
            (start, course, p) for start, course, p in self._pending if start + len(course) > stop
        ]
