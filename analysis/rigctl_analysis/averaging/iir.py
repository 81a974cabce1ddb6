"""Butterworth filters and the notch as second-order sections, and one pass of them over samples."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from ..compiling import compiled_exactly
from .settings import Filter, stop_band

_FORGOTTEN = 1e-3  # what is left of a transient once it counts as over
_HUM_FIT = 0.5  # seconds; over longer, the mains wanders out of phase
_BRIEF_LOSS = 0.05  # seconds without a value, after which a channel may come back at any level
_NEVER = 2**62  # samples since the last value of a channel that has had none
_SLOW = 1e-20  # radians a sample: a sine so slow is a ramp


def drift_and_hum(length: int, frequencies: Sequence[float], sfreq: float) -> NDArray[np.float64]:
    """Columns to fit: a level, a ramp from 0 towards 1, and a cosine and a sine of each frequency."""
    phases = 2 * np.pi * np.outer(np.arange(length), frequencies) / sfreq
    return np.column_stack([np.ones(length), np.arange(length) / length, np.cos(phases), np.sin(phases)])


class Pass:
    """One pass in one direction, which remembers where it is. It works in place on (time, channel).

    A value that is not finite stays so, and does not reach its neighbours.
    """

    def __init__(self, sections: "Sections", level: NDArray[np.float64], state: NDArray[np.float64]) -> None:
        """`level` is taken off first, so that an offset costs no precision. NaN means the first value."""
        self._sections = sections
        known = np.isfinite(level) & np.isfinite(state).all(axis=(0, 1))
        self._level = np.where(known, level, 0.0)
        self._state = np.ascontiguousarray(np.where(known, state, 0.0))
        self._last = np.zeros(len(level))
        self._absent = np.where(known, 0, _NEVER)

    def __call__(self, data: NDArray[np.float64], *, backward: bool = False) -> None:
        of = self._sections
        memory = self._state, self._level, self._last, self._absent
        _run(data, backward, of.sos, of.highpass is None, round(_BRIEF_LOSS * of.sfreq), *memory)


class Sections:
    def __init__(
        self, highpass: Filter | None, notches: Sequence[float], sfreq: float, lowpass: Filter | None = None
    ) -> None:
        self.highpass, self.notches, self.sfreq = highpass, notches, sfreq
        bands = [(2, stop_band(frequency), "bandstop") for frequency in notches]
        designs = [*([(highpass.order, highpass.cutoff, "highpass")] if highpass else []), *bands]
        designs += [(lowpass.order, lowpass.cutoff, "lowpass")] if lowpass else []
        self.sos = np.vstack([signal.butter(*design, fs=sfreq, output="sos") for design in designs])
        slowest = max(np.abs(np.roots(section[3:])).max() for section in self.sos)
        self.settling = math.ceil(max(math.log(_FORGOTTEN) / math.log(slowest), sfreq))  # samples
        self.lead = self.settling // 2  # the samples from which a pass learns how to start

    def forward(self, first: NDArray[np.float64]) -> Pass:
        """A pass that starts as if the offset, drift and hum of these first samples had always been there."""
        near = first[: max(round(_HUM_FIT * self.sfreq), 1)]
        has_cycles = self.notches and len(near) >= 2 * self.sfreq / min(self.notches)
        notches = self.notches if has_cycles else ()
        # Not lstsq, in which one channel's NaN would reach the others.
        with np.errstate(invalid="ignore"):
            hum = np.linalg.pinv(drift_and_hum(len(near), notches, self.sfreq))[2:] @ (near - first[0])
            line = np.linalg.pinv(drift_and_hum(len(first), (), self.sfreq))
            waves = drift_and_hum(len(first), notches, self.sfreq)[:, 2:]
            level, rise = line @ (first - first[0]) - (line @ waves) @ hum
            steady = self._steady_state(2 * np.pi * np.array(notches) / self.sfreq)
            ramp = self._steady_state(np.array([_SLOW])).imag / _SLOW / len(first)
            state = np.concatenate([ramp, steady.real, steady.imag], axis=2) @ np.vstack([rise, hum])
            return Pass(self, first[0] + level, state)

    def backward(self, data: NDArray[np.float64]) -> None:
        """The second pass, in place, over samples that have had the first.

        That has left no hum, and of a steady drift at most a level.
        """
        level = data[-self.lead :].mean(axis=0) if self.highpass else np.full(data.shape[1], np.nan)
        Pass(self, level, np.zeros((len(self.sos), 2, data.shape[1])))(data, backward=True)

    def _steady_state(self, radians: NDArray[np.float64]) -> NDArray[np.complex128]:
        """As (section, 2, frequency): the state at n = 0 after exp(i radians n) has always come in."""
        delay, given = np.exp(-1j * radians), np.ones(len(radians), complex)
        states = []
        for b0, b1, b2, _, a1, a2 in self.sos:
            passed = given * (b0 + b1 * delay + b2 * delay**2) / (1 + a1 * delay + a2 * delay**2)
            states.append([passed - b0 * given, (b2 * given - a2 * passed) * delay])
            given = passed
        return np.array(states)


# SciPy's sosfilt would spread a NaN for ever, and is several times slower across channels.
@compiled_exactly
def _run(
    data: NDArray[np.float64],
    backward: bool,
    sos: NDArray[np.float64],
    keeps_level: bool,
    brief: int,
    state: NDArray[np.float64],
    level: NDArray[np.float64],
    last: NDArray[np.float64],
    absent: NDArray[np.int64],
) -> None:
    n_times, n_channels = data.shape
    values, is_whole = np.empty(n_channels), False
    for step in range(n_times):
        row = data[n_times - 1 - step if backward else step]
        lost = 0
        for channel in range(n_channels):
            lost += row[channel] - row[channel] != 0
        # Between whole samples no channel needs a choice of its own, so these loops are vector instructions.
        if is_whole and not lost:
            for channel in range(n_channels):
                values[channel] = last[channel] = row[channel] - level[channel]
        else:
            for channel in range(n_channels):
                if math.isfinite(row[channel]):
                    if absent[channel] > brief:
                        level[channel] = row[channel] - last[channel]
                    last[channel], absent[channel] = row[channel] - level[channel], 0
                else:
                    absent[channel] += 1
                values[channel] = last[channel]
        is_whole = not lost
        for section in range(len(sos)):
            b0, b1, b2, _, a1, a2 = sos[section]
            near, far = state[section, 0], state[section, 1]
            for channel in range(n_channels):
                given = values[channel]
                values[channel] = passed = b0 * given + near[channel]
                near[channel] = b1 * given - a1 * passed + far[channel]
                # The tiny term keeps a silent channel from decaying into slow subnormal numbers.
                far[channel] = b2 * given - a2 * passed + 1e-200
        for channel in range(n_channels):
            row[channel] = values[channel] + level[channel] if keeps_level else values[channel]
        for channel in range(0 if is_whole else n_channels):
            if absent[channel]:
                row[channel] = np.nan
