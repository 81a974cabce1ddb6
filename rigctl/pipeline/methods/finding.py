"""What the methods found in one condition."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import mne

from rigctl_analysis.arrays import Array
from rigctl_analysis.inverse import Chance, Cloud, CurrentMap, Eigenmaps, Scan, SourceFit, Stability
from rigctl_analysis.measures import Peak, Spectrogram

from .located import Located

if TYPE_CHECKING:
    from rigctl_analysis.inverse import Calibration, Tomogram


class Unit(NamedTuple):
    name: str
    scale: float  # from SI


MOST_PEAKS = 5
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


@dataclass(frozen=True, kw_only=True)
class TmsCleaning:
    stages: dict[str, Array]  # the EEG before the first stage and after each
    noise: dict[str, float]  # of each channel, by SOUND
    muscles: int | None  # the patterns that SSP-SIR removed
    cleaned: mne.Evoked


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
    head_model: str | None = None  # in words
    tms: TmsCleaning | None = None
    skull: "Calibration | None" = None
    skull_head: str | None = None  # the kind of head for which that holds
    tomogram: "Tomogram | None" = None
    located: Located | None = None

    @property
    def fits(self) -> dict[str, SourceFit]:
        """By the protocol's name for the method."""
        fits = {"sources": self.fit, "oppelt-scholz": self.scan and self.scan.fit, "rap-music": self.music}
        return {method: fit for method, fit in fits.items() if fit}

    @property
    def tomography_peaks(self) -> dict[str, Array]:
        peaks = self.tomogram.peaks(self.tomogram.strongest)[:MOST_PEAKS] if self.tomogram else ()
        return {f"tomography{number}": peak for number, peak in enumerate(peaks, 1)}
