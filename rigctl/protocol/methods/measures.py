"""Scans, uncertainty, and what is read off the waveforms."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from ..fields import Count, Flag, Window, distinct
from ..files import Table
from ..units import Duration
from .quantities import Band, Repeats, Spacing

ScanMethod = Literal["eigenmaps", "oppelt-scholz", "rap-music", "minimum-norm"]


class Scan(Table):
    window: Window
    methods: Annotated[tuple[ScanMethod, ...], AfterValidator(distinct)]
    components: Annotated[int, Field(strict=True, ge=1, le=12)] | None = None
    spacing: Spacing = 0.007


class Uncertainty(Table):
    refits: Repeats | None = None
    split_half: Flag = False
    random_locations: Repeats | None = None

    @model_validator(mode="after")
    def _asks_something(self) -> Self:
        if not (self.refits or self.split_half or self.random_locations):
            raise ValueError("this asks for nothing. Add refits = 500, split_half or random_locations")
        return self


class Peak(Table):
    of: str
    window: Window
    polarity: Literal["positive", "negative"] | None = None
    method: Literal["spline", "skewed-gaussian"] = "spline"


class VirtualChannel(Table):
    window: Window
    channels: Count = 3
    type: Literal["mag", "grad", "eeg"] | None = None
    bands: tuple[Band, ...] = ()
    trial_window: Duration | None = None
    spectrogram: Duration | None = None


class NoisyChannels(Table):
    window: Window
