"""The `[analysis]` table of a protocol."""

from typing import Self

from pydantic import field_validator, model_validator

from .fields import Window
from .files import Table
from .methods import Methods
from .study import Study
from .units import Frequency, Gradient, MagneticField, Slope, Voltage

_SLOPE_PER_ORDER = 6


class Filter(Table):
    cutoff: Frequency
    slope: Slope

    @field_validator("slope")
    @classmethod
    def _is_butterworth(cls, slope: float) -> float:
        if slope % _SLOPE_PER_ORDER or slope > 48:
            raise ValueError(f"{slope:g} dB/oct is not offered. Use a multiple of 6 dB/oct, up to 48")
        return slope

    @property
    def order(self) -> int:
        return round(self.slope / _SLOPE_PER_ORDER)


class Limits(Table):
    grad: Gradient | None = None
    mag: MagneticField | None = None
    eeg: Voltage | None = None
    eog: Voltage | None = None

    def by_type(self) -> dict[str, float]:
        return {kind: limit for kind, limit in self if limit is not None}


class Reject(Table):
    amplitude: Limits = Limits()
    step: Limits = Limits()
    flat: Limits = Limits()


class Analysis(Methods, Study):
    epoch: Window
    baseline: Window | None = None
    artifact: Window | None = None
    highpass: Filter | None = None
    lowpass: Filter | None = None
    dipole: Window | None = None
    reject: Reject = Reject()
    bad_channels: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, window in (("baseline", self.baseline), ("dipole", self.dipole)):
            if window and not (self.epoch[0] <= window[0] and window[1] <= self.epoch[1]):
                raise ValueError(f"{key} reaches outside the epoch. Shorten it, or lengthen the epoch")
        if self.highpass and self.lowpass and self.highpass.cutoff >= self.lowpass.cutoff:
            raise ValueError("highpass must have a lower cutoff than lowpass")
        if self.artifact and self.dipole and self.artifact[1] > self.dipole[0] >= self.artifact[0]:
            raise ValueError("artifact reaches into the dipole window. End it before the early responses")
        return self
