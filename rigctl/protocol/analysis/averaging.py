"""The `[analysis]` table of a protocol."""

from collections.abc import Iterator
from typing import Annotated, Literal, Self, get_args

from pydantic import BeforeValidator, Field, PlainValidator, model_validator

from ..reading.document import Section
from ..reading.fields import Name, TimeWindow, distinct
from ..reading.spelling import folded, nearest
from ..reading.units import Amplitude, Gradient, MagneticField, Voltage, parse, show_time
from .cleaning import FilterSection
from .comparisons import Comparisons
from .methods import Methods
from .paradigms import Paradigms
from .sections import length
from .sources import SourcesSection

_WINDOW_TYPES = (get_args(TimeWindow)[0], TimeWindow | None)  # as pydantic keeps them, required and optional
_AT_CHANNELS = ("steady_state", "time_frequency")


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


def _notch(value: object) -> bool | float | tuple[float, ...]:
    if isinstance(value, bool):
        return value
    frequencies = [parse(text, "Hz", "50 Hz") for text in (value if isinstance(value, list) else [value])]
    distinct(frequencies)
    if min(frequencies) <= 0:
        raise ValueError('write true for the mains of the rig, or a frequency such as "50 Hz"')
    return tuple(frequencies) if isinstance(value, list) else frequencies[0]


def _channels(value: object, example: str) -> tuple[str, ...]:
    if not (isinstance(value, list) and all(isinstance(name, str) for name in value)):
        raise ValueError(f"expected {example}, not {value!r}")
    distinct(value)
    return tuple(value)


def _reference(value: object) -> Literal["average"] | tuple[str, ...]:
    if isinstance(value, str):
        return "average" if folded(value) == "average" else (value,)
    return _channels(value, '"average", or channels such as ["M1", "M2"]')


def _derivation(value: object) -> tuple[str, ...]:
    example = 'two channels, such as ["CP3", "Fz"] for CP3 less Fz'
    if len(pair := _channels(value, example)) != 2:
        raise ValueError(f"expected {example}, not {value!r}")
    return pair


class Analysis(Methods, Comparisons, Paradigms):
    epoch: TimeWindow
    baseline: TimeWindow | None = None
    artifact: TimeWindow | None = None
    highpass: FilterSection | None = None
    lowpass: FilterSection | None = None
    notch: Annotated[bool | float | tuple[float, ...], PlainValidator(_notch)] = False  # true: the mains
    reference: Annotated[Literal["average"] | tuple[str, ...] | None, PlainValidator(_reference)] = None
    derivations: dict[Name, Annotated[tuple[str, str], PlainValidator(_derivation)]] = Field(
        default_factory=dict
    )
    dipole: TimeWindow | None = None
    reject: Reject = Reject()
    bad_channels: tuple[str, ...] = ()
    head_limit: Annotated[float, Field(ge=0.001, le=0.1), BeforeValidator(length)] = 0.005

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        for key, (start, end) in _windows(self):
            if key != "artifact" and (start < self.epoch[0] or end > self.epoch[1]):
                raise ValueError(
                    f"{key} ({show_time(start)} to {show_time(end)}) reaches outside the epoch. "
                    "Change it, or lengthen the epoch"
                )
        if self.pairs and not (self.components or self.peaks):
            raise ValueError("pairs compares components. Add one, as components.N20")
        for name in self.clusters:
            if name in self.contrasts and self.contrasts[name].together:
                raise ValueError(f"clusters.{name}: only a difference can be tested, and no interaction")
        if self.highpass and self.lowpass and self.highpass.cutoff >= self.lowpass.cutoff:
            raise ValueError("highpass must have a lower cutoff than lowpass")
        if self.artifact and self.dipole and self.artifact[1] > self.dipole[0] >= self.artifact[0]:
            raise ValueError("artifact reaches into the dipole window. End it before the early responses")
        return self

    @model_validator(mode="after")
    def _channels_fit(self) -> Self:
        named = self.reference if isinstance(self.reference, tuple) else ()
        if both := [name for name in named if name in self.bad_channels]:
            raise ValueError(f"{both[0]} cannot be both bad and the reference. Choose another reference")
        if self.tms and (named or self.derivations):
            raise ValueError(
                "tms leaves the EEG in the average reference, and cleans no derivation. "
                f"Remove {'reference' if named else 'derivations'}"
            )
        if taken := [name for name in self.derivations if name in self.waveforms()]:
            raise ValueError(f"derivations.{taken[0]}: a waveform has this name. Give the derivation another")
        return self

    def check_goal(self, title: str, of: str | None, error: Amplitude | None) -> None:
        """Raises ValueError if a block could never end on this component."""
        if title not in self.components:
            raise ValueError(f'there is no component "{title}". {nearest(title, self.components)}')
        if self.tms:
            raise ValueError("tms cleans the average after the session, so no component is known live.")
        sources = [name for name in self.waveforms() if name not in ("gfp", "virtual")]
        names = self.components[title].of or sources or ("gfp",)
        if of is not None and of not in names:
            raise ValueError(f'{title} is not measured at "{of}". {nearest(of, names)}')
        for name in [of] if of else names:
            if name in sources and not self.sources:
                raise ValueError(f"{name} is known only after the session. Choose a channel.")
            if name in sources and not self.dipole:
                raise ValueError(f"{name} is followed live only beside a dipole. Give [analysis] its window.")
            if error and (name in sources) != (error.unit == "nAm"):
                raise ValueError(f"{name} is not measured in {error.unit}. Give standard_error in its unit.")

    def measured_channels(self) -> dict[str, str]:
        """What components and peaks name that can only be a channel, each with the first key that does."""
        named = [(f"peaks.{title}", peak.of) for title, peak in self.peaks.items()]
        named += [(f"components.{title}", name) for title, c in self.components.items() for name in c.of]
        named += [(key, name) for key in _AT_CHANNELS if (table := getattr(self, key)) for name in table.of]
        found: dict[str, str] = {}
        for key, name in named:
            if name not in self.waveforms():
                found.setdefault(name, key)
        return found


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
