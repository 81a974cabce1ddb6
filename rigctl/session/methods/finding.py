"""What the methods found in one condition."""

from dataclasses import dataclass, field
from typing import NamedTuple

import mne

from rigctl_analysis.forward.numerics import Array
from rigctl_analysis.measures import Peak, Spectrogram
from rigctl_analysis.scans import CurrentMap, Eigenmaps, Scan
from rigctl_analysis.sources import SourceFit
from rigctl_analysis.uncertainty import Chance, Cloud, Stability


class Unit(NamedTuple):
    name: str
    scale: float  # from SI


MOMENT = Unit("nAm", 1e9)
CHANNEL_UNITS = {"mag": Unit("fT", 1e15), "grad": Unit("fT/cm", 1e13), "eeg": Unit("µV", 1e6)}


class NamedPeak(NamedTuple):
    name: str
    of: str
    method: str
    peak: Peak
    unit: Unit


class Band(NamedTuple):
    """The virtual channel in one band of frequencies."""

    average: Array
    snr: Array | None
    synchronisation: Array | None


@dataclass(frozen=True, kw_only=True)
class Virtual:
    unit: Unit
    latency: float
    positive: list[str]
    negative: list[str]
    bands: dict[str, Band]  # the first is the channel as it is
    spectrogram: Spectrogram | None

    @property
    def waveform(self) -> Array:
        return next(iter(self.bands.values())).average


@dataclass(kw_only=True)
class Finding:
    """What was not asked for, or failed, is empty."""

    info: mne.Info
    times: Array
    noisy_channels: list[str] | None = None
    fit: SourceFit | None = None
    stability: dict[str, Stability] = field(default_factory=dict)
    clouds: dict[str, Cloud] = field(default_factory=dict)
    split_half: dict[str, list[float]] = field(default_factory=dict)
    chance: dict[str, Chance] = field(default_factory=dict)
    eigenmaps: Eigenmaps | None = None
    scan: Scan | None = None
    music: SourceFit | None = None
    currents: CurrentMap | None = None
    virtual: Virtual | None = None
    peaks: list[NamedPeak] = field(default_factory=list)
