"""How to average. Times are in seconds from the stimulus; limits are in SI units, by MNE channel type."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import mne
import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ..arrays import Window
from ..errors import AnalysisError

_MOST_VALUES = 100_000_000
_LOWEST_NOTCH = 2.0  # Hz
_HARMONICS = 8  # the fundamental included
VOLTAGE_TYPES = ("eeg", "eog", "ecg", "emg", "bio", "seeg", "ecog", "dbs")


class Filter(NamedTuple):
    """A Butterworth filter, run forward and backward. `order` is that of one pass."""

    cutoff: float
    order: int


@dataclass(frozen=True, kw_only=True)
class Settings:
    epoch: Window
    baseline: Window | None = None
    artifact: Window | None = None
    highpass: Filter | None = None
    lowpass: Filter | None = None
    notch: Literal["mains"] | float | tuple[float, ...] | None = None  # only a tuple has no harmonics
    reference: Literal["average"] | tuple[str, ...] | None = None
    derivations: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # the first less the second
    measured: tuple[str, ...] = ()  # names that measures ask for, of which some may be channels
    dipole: Window | None = None
    amplitude: Mapping[str, float] = field(default_factory=dict)
    step: Mapping[str, float] = field(default_factory=dict)
    flat: Mapping[str, float] = field(default_factory=dict)
    bad_channels: tuple[str, ...] = ()
    good_channels: tuple[str, ...] = ()  # never found bad, because the operator says so

    def check(self, info: mne.Info) -> None:
        """Refuse what does not fit this recording."""
        sfreq = info["sfreq"]
        known = {*info["ch_names"], *self.derivations}
        if unknown := sorted({*self.bad_channels, *self.good_channels} - known):
            raise AnalysisError(f"The recording has no channel {unknown[0]}. Correct bad_channels.")
        if (self.epoch[1] - self.epoch[0]) * sfreq * info["nchan"] > _MOST_VALUES:
            raise AnalysisError(
                f"The epoch is too long for {info['nchan']} channels at {sfreq:g} Hz. Shorten it."
            )
        for name, window in (
            ("epoch", self.epoch),
            ("baseline", self.baseline),
            ("dipole window", self.dipole),
        ):
            if window and not self.epoch[0] <= window[0] < window[1] <= self.epoch[1]:
                raise AnalysisError(f"The {name} must start before it ends, and lie within the epoch.")
            if window and (span := sample_range(window, sfreq))[1] - span[0] < (name == "epoch"):
                raise AnalysisError(f"The {name} holds too few samples at {sfreq:g} Hz. Lengthen it.")
        for band in (self.highpass, self.lowpass):
            if band and not 0 < band.cutoff < sfreq / 2:
                raise AnalysisError(
                    f"A filter's cutoff of {band.cutoff:g} Hz is not below half the sampling rate of "
                    f"{sfreq:g} Hz. Lower it."
                )
        if self.highpass and self.lowpass and self.highpass.cutoff >= self.lowpass.cutoff:
            raise AnalysisError("The high-pass must have a lower cutoff than the low-pass.")
        self.notches(info)
        self._check_reference(info)
        self._check_derivations(info)

    def notches(self, info: mne.Info) -> tuple[float, ...]:
        """The frequencies that the notch takes out of this recording, in Hz."""
        if not self.notch:
            return ()
        stated = info["line_freq"] if self.notch == "mains" else self.notch
        if not stated:
            raise AnalysisError(
                "notch = true needs the mains frequency, and neither a rig nor the recording states it. "
                'Give the rig mains = "50 Hz" or "60 Hz", or write that frequency in place of true.'
            )
        for frequency in stated if isinstance(stated, tuple) else [stated]:
            if frequency <= _LOWEST_NOTCH:
                raise AnalysisError(f"A notch at {frequency:g} Hz is too low for its width. Use a high-pass.")
            if not harmonics(frequency, info["sfreq"]):
                raise AnalysisError(
                    f"A notch at {frequency:g} Hz does not fit below half the sampling rate of "
                    f"{info['sfreq']:g} Hz. Remove it."
                )
        return stated if isinstance(stated, tuple) else harmonics(stated, info["sfreq"])

    def derivations_in(self, info: mne.Info) -> dict[str, tuple[str, str]]:
        """Those meant for this recording. A session's EEG may be in another stream than its MEG."""
        has_eeg, names = "eeg" in info.get_channel_types(), set(info["ch_names"])
        return {name: pair for name, pair in self.derivations.items() if has_eeg or names & set(pair)}

    def _check_reference(self, info: mne.Info) -> None:
        types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
        if not (self.reference and (eeg := [name for name in types if types[name] == "eeg"])):
            return
        named = () if self.reference == "average" else self.reference
        if len(eeg) == 1 and list(named) in ([], eeg):
            raise AnalysisError(f"{eeg[0]} is the only EEG channel, and would be zero. Remove reference.")
        for name in named:
            _require_electrode(name, types, "reference")
            if name in {*info["bads"], *self.bad_channels} - set(self.good_channels):
                raise AnalysisError(f"{name} cannot be both bad and the reference. Choose another reference.")

    def _check_derivations(self, info: mne.Info) -> None:
        types = dict(zip(info["ch_names"], info.get_channel_types(), strict=True))
        for name, pair in self.derivations_in(info).items():
            if name in types:
                raise AnalysisError(f"The recording has a channel {name} already. Rename that derivation.")
            for part in pair:
                _require_electrode(part, types, f"derivations.{name}")


def _require_electrode(name: str, types: Mapping[str, str], key: str) -> None:
    if name not in types:
        raise AnalysisError(f"The recording has no channel {name}. Correct {key}.")
    if types[name] not in VOLTAGE_TYPES:
        raise AnalysisError(
            f"{key}: {name} is of type {types[name]}. Choose an electrode, or set its type under [channels]."
        )


def stop_band(frequency: float) -> tuple[float, float]:
    """1 Hz wide at 50 Hz, much as MNE's. It widens as the wander of the mains does, with each harmonic."""
    width = 0.75 + frequency / 200
    return frequency - width / 2, frequency + width / 2


def harmonics(fundamental: float, sfreq: float) -> tuple[float, ...]:
    """Its first multiples, itself included, as far as a notch fits below half the sampling rate."""
    multiples = (float(fundamental * n) for n in range(1, _HARMONICS + 1))
    return tuple(frequency for frequency in multiples if stop_band(frequency)[1] < sfreq / 2)


def sample_range(window: Window, sfreq: float) -> tuple[int, int]:
    """The first and the last sample inside it, ends included, counted from the stimulus."""
    return math.ceil(window[0] * sfreq - 1e-6), math.floor(window[1] * sfreq + 1e-6)


_LONGEST_MARGIN = 0.2


class EpochWindows:
    """The padded epoch is the epoch with a margin on each side, in which the filters settle."""

    def __init__(self, settings: Settings, sfreq: float) -> None:
        self.sfreq = sfreq
        self.first, last = (round(time * sfreq) for time in settings.epoch)
        self.times = np.arange(self.first, last + 1) / sfreq
        cutoffs = [band.cutoff for band in (settings.highpass, settings.lowpass) if band]
        cutoffs += [1.0] if settings.notch else []  # it settles as slowly as a filter at its width
        margin = math.ceil(min(3 / min(cutoffs), _LONGEST_MARGIN) * sfreq) if cutoffs else 0
        # The margin before the epoch costs no waiting, so it takes the samples that make the transform quick.
        self.length = (
            fft.next_fast_len(len(self.times) + 2 * margin, real=True) if cutoffs else len(self.times)
        )
        self.epoch = slice(self.length - margin - len(self.times), self.length - margin)
        self.baseline = self.within(settings.baseline) if settings.baseline else None
        self.dipole = self.within(settings.dipole) if settings.dipole else None
        zero = int(np.searchsorted(self.times, 0.0))
        self.noise = self.baseline or slice(0, zero)
        self.response = self.dipole or slice(min(zero, len(self.times) - 1), len(self.times))
        # The first and last sample that an artefact spoils, counted from its stimulus.
        self.artifact = (
            (round(settings.artifact[0] * sfreq), round(settings.artifact[1] * sfreq))
            if settings.artifact
            else None
        )

    def picking(self, window: slice, most: int) -> NDArray[np.float64]:
        """Rows of weights that each pick one sample, spread evenly over the window."""
        count = min(window.stop - window.start, most)
        taken = np.unique(np.linspace(window.start, window.stop - 1, count).round())
        return np.asarray(taken[:, None] == np.arange(len(self.times)), np.float64)

    def within(self, window: Window) -> slice:
        first, last = sample_range(window, self.sfreq)
        return slice(max(first - self.first, 0), min(last - self.first + 1, len(self.times)))
