"""The `[analysis]` table of a protocol."""

from collections.abc import Iterator
from typing import Self, get_args

from pydantic import model_validator

from ..reading.document import Section
from ..reading.fields import TimeWindow
from ..reading.units import Gradient, MagneticField, Voltage, show_time
from .cleaning import FilterSection
from .comparisons import Comparisons
from .methods import Methods, SourcesSection

_WINDOW_TYPES = (get_args(TimeWindow)[0], TimeWindow | None)  # as pydantic keeps them, required and optional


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
    epoch: TimeWindow
    baseline: TimeWindow | None = None
    artifact: TimeWindow | None = None
    highpass: FilterSection | None = None
    lowpass: FilterSection | None = None
    dipole: TimeWindow | None = None
    reject: Reject = Reject()
    bad_channels: tuple[str, ...] = ()

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, (start, end) in _windows(self):
            if key != "artifact" and (start < self.epoch[0] or end > self.epoch[1]):
                raise ValueError(
                    f"{key} ({show_time(start)} to {show_time(end)}) reaches outside the epoch. "
                    "Change it, or lengthen the epoch"
                )
        if self.highpass and self.lowpass and self.highpass.cutoff >= self.lowpass.cutoff:
            raise ValueError("highpass must have a lower cutoff than lowpass")
        if self.artifact and self.dipole and self.artifact[1] > self.dipole[0] >= self.artifact[0]:
            raise ValueError("artifact reaches into the dipole window. End it before the early responses")
        return self


def _windows(table: object, path: str = "") -> Iterator[tuple[str, tuple[float, float]]]:
    """Every window in a table and in those below it, with its key."""
    if isinstance(table, SourcesSection):
        yield from table.named_windows()
    elif isinstance(table, Section | dict):
        fields = type(table).model_fields if isinstance(table, Section) else {}
        for key, value in dict(table).items():
            if value and key in fields and fields[key].annotation in _WINDOW_TYPES:
                yield path + key, value
            else:
                yield from _windows(value, f"{path}{key}.")
