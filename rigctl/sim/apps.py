"""How the simulated amplifier speaks: in rigctl's own description, or as a vendor's LSL app does."""

import uuid
from abc import ABC, abstractmethod
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.description import describe
from rigctl.acquisition.header import Header, node
from rigctl.acquisition.labels import PINS
from rigctl.acquisition.scales import SI_UNITS, stated_scale
from rigctl.errors import Refusal
from rigctl.protocol.rig import Stream

Samples = NDArray[Any]  # times by channels

_ELECTRODE_OFFSET = 0.02  # volts, at most: both EEG amplifiers are DC-coupled
_FIELD_OFFSET = 50e-12  # teslas that are left after zeroing


class Wires(NamedTuple):
    """What the trigger cable brings to an amplifier."""

    lines: int
    channel: str | None  # as the rig names it
    rng: np.random.Generator


class App(ABC):
    header: Header

    @abstractmethod
    def encode(self, samples: Samples) -> Samples:
        """From SI units and plain codes to what the app sends."""


def app_for(stream: Stream, info: mne.Info, wires: Wires) -> App:
    return _VENDORS[stream.app](stream, info, wires) if stream.app else _Rigctl(stream, info)


def sends_eeg(stream: Stream) -> bool | None:
    """None where the rig names no app."""
    return _VENDORS[stream.app].sensor == "eeg" if stream.app else None


def _source_id() -> str:
    return f"sim-{uuid.uuid4()}"


class _Rigctl(App):
    def __init__(self, stream: Stream, info: mne.Info) -> None:
        self.header = describe(info, stream.name, format="float32", source_id=_source_id())
        # A rig that states its stream's unit gets samples in that unit.
        self._scales = np.array(
            [
                (kind in SI_UNITS and stated_scale(stream.unit or "", SI_UNITS[kind])) or 1.0
                for kind in info.get_channel_types()
            ],
            np.float32,
        )

    def encode(self, samples: Samples) -> Samples:
        return samples / self._scales


class _Vendor(App):
    """It sends one type of sensor, each with an offset, and any auxiliary and trigger inputs."""

    sensor, stream_type, largest_offset = "eeg", "EEG", _ELECTRODE_OFFSET

    def __init__(self, stream: Stream, info: mne.Info, wires: Wires) -> None:
        types = np.array(info.get_channel_types())
        self._sensors, self._aux, self._trigger = (
            np.flatnonzero(types == kind) for kind in (self.sensor, "misc", "stim")
        )
        if not len(self._sensors):
            raise Refusal(
                f'The app "{stream.app}" sends {self.sensor} channels, and the simulated sensors have none. '
                "Choose other --sensors."
            )
        self._info, self._wires, self._sent = info, wires, 0
        self._offsets = wires.rng.uniform(-1, 1, len(self._sensors)) * self.largest_offset
        desc = node(None, "desc")
        self._describe(desc, channels := node(desc, "channels"))
        node(node(desc, "rigctl"), "simulated", by="rigctl")
        self.header = Header(
            name=stream.name,
            type=self.stream_type,
            channels=len(channels),
            sfreq=info["sfreq"],
            format="float32",
            source_id=_source_id(),
            desc=desc,
        )

    def encode(self, samples: Samples) -> Samples:
        numbers = self._sent + np.arange(len(samples))[:, None]
        self._sent += len(samples)
        codes = samples[:, self._trigger].astype(np.int64)  # with no column in a second stream
        return np.hstack(
            self._columns(samples[:, self._sensors] + self._offsets, samples[:, self._aux], codes, numbers)
        )

    def _names(self, picks: NDArray[np.intp]) -> list[str]:
        return [self._info["ch_names"][index] for index in picks]

    @abstractmethod
    def _describe(self, desc: Element, channels: Element) -> None: ...

    @abstractmethod
    def _columns(self, sensors: Samples, aux: Samples, codes: Samples, numbers: Samples) -> list[Samples]: ...


class _BrainProducts(_Vendor):
    """The actiCHamp connector, with its sampled markers and its sample counter switched on."""

    _last_code = -1

    def _describe(self, desc: Element, channels: Element) -> None:
        for picks, kind in ((self._sensors, "EEG"), (self._aux, "AUX")):
            for label in self._names(picks):
                node(channels, "channel", label=label, type=kind, unit="microvolts")
        for label in ("Markers", "SampleCounter") if len(self._trigger) else ("SampleCounter",):
            node(channels, "channel", label=label, type=label, unit="")
        node(desc, "acquisition", manufacturer="Brain Products")

    def _columns(self, sensors: Samples, aux: Samples, codes: Samples, numbers: Samples) -> list[Samples]:
        changes = np.where(np.diff(codes, axis=0, prepend=self._last_code), codes, -1)
        self._last_code = int(codes[-1].sum())
        return [sensors * 1e6, aux * 1e6, changes, numbers]


class _BioSemi(_Vendor):
    """An ActiveTwo Mk2, with a location file loaded and resampling off."""

    _SPARE = 8
    # Speed mode 4, CMS in range, and the bit of a Mk2, which is the sign of the 24.
    _STATUS = (1 << 19) + (1 << 20) - (1 << 23)
    _COMMON_HUM = 20e-6  # volts: nothing is subtracted, so each electrode has what the CMS lets through

    def _describe(self, desc: Element, channels: Element) -> None:
        if len(self._sensors) > len(PINS):
            raise Refusal(f'The app "biosemi" sends up to {len(PINS)} electrodes. Choose other --sensors.')
        if len(self._trigger):
            node(channels, "channel", label="Trig1", type="Trigger", unit="microvolts")
        for pin, index in zip(PINS, self._sensors, strict=False):
            channel = node(channels, "channel", label=pin, type="EEG", unit="microvolts")
            _locate(channel, self._info["chs"][index]["loc"][:3])
        for number in range(1, self._SPARE + 1):
            node(channels, "channel", label=f"EX{number}", type="EXG", unit="microvolts")
        for label in self._names(self._aux):
            node(channels, "channel", label=label, type="AUX", unit="microvolts")
        fiducials, positions = node(desc, "fiducials"), self._info.get_montage().get_positions()
        for label, landmark in (("fidnz", "nasion"), ("fidt9", "lpa"), ("fidt10", "rpa")):
            _locate(node(fiducials, "fiducial", label=label), positions[landmark])
        node(desc, "reference", subtracted="No")
        node(desc, "acquisition", manufacturer="BioSemi", model="ActiveTwo Mk2", precision=24)

    def _columns(self, sensors: Samples, aux: Samples, codes: Samples, numbers: Samples) -> list[Samples]:
        unused_inputs = 0xFFFF & -(1 << self._wires.lines)  # they idle high
        phase = 2 * np.pi * (self._info["line_freq"] or 50) * numbers / self._info["sfreq"]
        hum = self._COMMON_HUM * np.sin(0.9994 * phase)  # a little off, or it would lock to a round interval
        spare = self._wires.rng.normal(0, 1e-6, (len(codes), self._SPARE))
        return [(codes | unused_inputs) + self._STATUS, (sensors + hum) * 1e6, (spare + hum) * 1e6, aux * 1e6]


def _locate(element: Element, position: NDArray[np.float64]) -> None:
    node(
        element,
        "location",
        **{axis: f"{value * 1e3:.3f}" for axis, value in zip("XYZ", position, strict=True)},
    )


class _FieldLine(_Vendor):
    """fieldline_lsl. Labels are chassis:sensor:mode, no channel has a type, and each chassis has one ADC."""

    sensor, stream_type, largest_offset = "mag", "mag", _FIELD_OFFSET
    _PER_CHASSIS, _HIGH, _ADC_NOISE = 16, 3.3, 0.01

    def _inputs(self) -> list[str]:
        """The analogue inputs that carry the trigger lines, lowest bit first."""
        if not len(self._trigger):
            return []
        if named := self._wires.channel:
            return [name.strip() for name in named.split(",")]
        return [f"{chassis:02}:00:0" for chassis in range(self._wires.lines)]

    def _describe(self, desc: Element, channels: Element) -> None:
        for number in range(len(self._sensors)):
            chassis, sensor = divmod(number, self._PER_CHASSIS)
            node(channels, "channel", label=f"{chassis:02}:{sensor + 1:02}:50", unit="fT", mode="Closed Loop")
        for label in (*self._names(self._aux), *self._inputs()):
            node(channels, "channel", label=label, unit="V", mode="ADC")
        node(desc, "manufacturer").text = "FieldLine Inc."

    def _columns(self, sensors: Samples, aux: Samples, codes: Samples, numbers: Samples) -> list[Samples]:
        count = len(self._inputs())
        # A single input is wired to every line, so that it shows the time of every code.
        bits = np.array([-1]) if count == 1 else 1 << np.arange(count)
        is_high = codes.sum(axis=1, keepdims=True) & bits != 0
        return [
            sensors * 1e15,
            aux,
            self._wires.rng.normal(np.where(is_high, self._HIGH, 0), self._ADC_NOISE),
        ]


_VENDORS: dict[str, type[_Vendor]] = {
    "brain-products": _BrainProducts,
    "biosemi": _BioSemi,
    "fieldline": _FieldLine,
}
