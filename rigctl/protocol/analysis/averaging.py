"""The `[analysis]` table of a protocol."""

from typing import Self

from pydantic import model_validator

from ..document import Section
from ..fields import Window
from ..units import Gradient, MagneticField, Voltage
from .cleaning import FilterSection
from .comparisons import Comparisons
from .methods import Methods


class Limits(Section):
    grad: Gradient | None = None
    mag: MagneticField | None = None
    eeg: Voltage | None = None
    eog: Voltage | None = None

    def by_type(self) -> dict[str, float]:
        return {kind: limit for kind, limit in self if limit is not None}


class Reject(Section):
    amplitude: Limits = Limits()
    step: Limits = Limits()
    flat: Limits = Limits()


class Analysis(Methods, Comparisons):
    epoch: Window
    baseline: Window | None = None
    artifact: Window | None = None
    highpass: FilterSection | None = None
    lowpass: FilterSection | None = None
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
