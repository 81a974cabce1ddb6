"""All that lies between rigctl's ports and its streams. It sees bytes and dials, and never the plan."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.options import ReadOptions
from rigctl.errors import Refusal
from rigctl.protocol.block import Block
from rigctl.protocol.channels import Channels
from rigctl.protocol.cues import Dose
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.reading.spelling import spelt_as
from rigctl.protocol.rig import Drive, Rig
from rigctl.session.run.request import SessionRequest
from rigctl_drivers.devices.magstim_emulator import MagstimEmulator
from rigctl_drivers.emulator import Change, Emulator

from .amplifier import Amplifier
from .apps import sends_eeg
from .faults import Fault
from .hands import Hands
from .participant import Participant, Person, Sensation, load_sensors, read_noise
from .participant.context import Situation
from .participant.person import OTHER_SIDE

_TTL_HIGH = 2.0
_TOGETHER = 0.002  # seconds within which valves open as one touch
_ONE_PULSE = 0.003  # seconds within which two phases are one pulse
_DAC_NOISE = 0.01  # volts; a DAC has no exact zero


class Wiring:
    """The tubes and cables: what the devices put out becomes what the participant feels."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig
        self._dials: dict[str, Dose] = {}  # by stimulator: where its electrodes are, and its setting
        self._last_current: dict[str, float] = {}

    def set_dial(self, dose: Dose) -> None:
        self._dials[self._rig.stimulator_of(dose.site)] = dose

    def sensations(
        self, changes: Mapping[str, list[Change]], emulators: Mapping[str, Emulator]
    ) -> Iterator[Sensation]:
        """On the emulators' clock."""
        for name, site in self._rig.sites.items():
            own = [change for change in changes[site.device] if change.line in site.lines]
            dial = self._dials.get(self._rig.stimulator_of(name))
            if site.kind == "touch":
                strengths = _openings(own)
            elif dial and dial.site == name:  # an output that nobody switched on gives nothing
                strengths = [(change.time, self._strength(name, change, dial, emulators)) for change in own]
            else:
                continue
            yield from (
                Sensation(time + site.delay, name, site.kind, size) for time, size in strengths if size
            )

    def _strength(self, name: str, change: Change, dial: Dose, emulators: Mapping[str, Emulator]) -> float:
        site, drive = self._rig.sites[name], self._rig.drive(name)
        if site.ds5:
            return site.ds5.build().current(change.level) if abs(change.level) > _DAC_NOISE else 0.0
        if drive is Drive.CURRENT_SOURCE:
            if not change.level or change.time - self._last_current.pop(name, -1.0) < _ONE_PULSE:
                return 0.0  # the second phase of one pulse
            self._last_current[name] = change.time
            return change.level
        if change.level < _TTL_HIGH:
            return 0.0
        if site.control and isinstance(unit := emulators[site.control], MagstimEmulator):
            return unit.trigger(change.time)
        return dial.power or dial.polarity * dial.current


def _openings(changes: list[Change]) -> list[tuple[float, float]]:
    """When valves opened, and how many at once."""
    openings: list[tuple[float, float]] = []
    for change in changes:
        if change.level >= _TTL_HIGH:
            time, count = (
                openings.pop() if openings and change.time - openings[-1][0] < _TOGETHER else (change.time, 0)
            )
            openings.append((time, count + 1))
    return openings


def code_bits(rig: Rig, changes: Mapping[str, list[Change]]) -> Iterator[tuple[float, int, bool]]:
    """Each change on the trigger cable: its time, the bit, and whether it is now high."""
    lines = rig.code_lines()
    for change in changes.get(rig.trigger.device or "", ()):
        if change.line in lines:
            yield change.time, 1 << lines.index(change.line), change.level >= _TTL_HIGH


_LAG = 0.005  # so that a byte is read before the sample that it belongs to is sent
_STALL = 4.0
_MEG, _EEG = "neuromag306", "biosemi64"


@dataclass(frozen=True, kw_only=True)
class Scene:
    rig: Rig
    seed: int
    person: str | None = None  # the subject ID; None is the average person
    sensors: str | None = None
    ideal: bool = False
    noise: Path | None = None  # a real recording, whose positions `sensors` may give
    faults: frozenset[Fault] = frozenset()
    faults_after: int = 0  # stimuli, for the faults that strike mid-block

    @classmethod
    def of(cls, request: SessionRequest, sensors: str | None, faults: Iterable[Fault] | None) -> Self:
        plan, part = request.plan, len(request.resumes.recordings()) if request.resumes else 0
        first = next((planned.steps for planned in plan.blocks if planned.steps), ())
        return cls(
            rig=plan.rig,
            seed=zlib.crc32(f"{plan.schedule.seed} {request.subject} {part}".encode()),
            person=request.subject,
            sensors=sensors if request.simulated_noise else sensors or _sensors_for(plan.protocol, plan.rig),
            ideal=request.simulated_ideal,
            noise=Path(request.simulated_noise) if request.simulated_noise else None,
            faults=frozenset(faults or ()),
            faults_after=sum(dose.pulses for step in first[: len(first) // 2] for dose in step.cue.doses),
        )


class World:
    def __init__(self, scene: Scene) -> None:
        self._scene, rig = scene, scene.rig
        self.emulators = {name: device.build().emulator() for name, device in rig.devices.items()}
        self.participant = _participant_of(scene)
        self.amplifier = Amplifier(rig, self.participant, scene.faults, scene.seed)
        self.wiring = Wiring(rig)
        self.hands = Hands(np.random.default_rng([scene.seed, 1]))
        self.start = 0.0  # the time of sample 0
        self.last_felt: Sensation | None = None
        self._stimuli = 0
        self._stalled_at: float | None = None

    def instruct(self, block: Block) -> None:
        self.participant.instruct(
            block.count is not None, Situation(block.interval, bool(block.roving), bool(block.response))
        )
        self.hands.instruct(block)

    def press_buttons(self, now: float, emulators: Mapping[str, Emulator]) -> None:
        for key, time in self.hands.presses(now):
            if buttons := self._scene.rig.buttons:
                emulators[buttons.device].press(key, time)

    def perceive(self, changes: Mapping[str, list[Change]], emulators: Mapping[str, Emulator]) -> None:
        faults = self._scene.faults
        for time, bit, high in code_bits(self._scene.rig, changes):
            if not (high and Fault.LOST_TRIGGERS in faults and self._has_struck):
                self.amplifier.set_bit(time - self.start, bit << (Fault.WRONG_CODE in faults), high)
        for sensation in sorted(self.wiring.sensations(changes, emulators), key=lambda each: each.time):
            sensation = replace(sensation, time=sensation.time - self.start)
            if sensor := self._scene.rig.sites[sensation.site].sensor:
                self.amplifier.press(sensor, sensation.time)
            self._feel(sensation)
            self._stimuli += 1

    def samples_due(self, now: float) -> Iterator[tuple[str, NDArray[np.float64], NDArray[np.float32]]]:
        """Each stream's key, with its stamps and samples."""
        time, first, sfreq = now - _LAG, self.amplifier.position, self.amplifier.sfreq
        if (count := int((time - self.start) * sfreq) - first) <= 0:
            return
        stamps = self.start + (first + np.arange(count)) / sfreq
        if Fault.STALLED_STREAM in self._scene.faults and self._has_struck and self._stalled_at is None:
            self._stalled_at = time
        is_stalled = self._stalled_at is not None and time < self._stalled_at + _STALL
        for key, samples in self.amplifier.read(count):
            if not is_stalled:
                yield key, stamps, samples

    @property
    def _has_struck(self) -> bool:
        return self._stimuli >= self._scene.faults_after

    def _feel(self, sensation: Sensation) -> None:
        faults = self._scene.faults
        if Fault.HEAD_MOVED in faults and self._has_struck:
            self.participant.slip(after=sensation.time)
        if Fault.SWAPPED_HANDS in faults:
            side, _, part = sensation.site.partition("-")
            sensation = replace(sensation, site=f"{OTHER_SIDE[side]}-{part}")
        if not (Fault.NO_RESPONSE in faults or (Fault.SLIPPED_CLIP in faults and self._has_struck)):
            if self.participant.feel(sensation):
                self.hands.notice(sensation.time + self.start)
            self.last_felt = sensation


def _participant_of(scene: Scene) -> Participant:
    rig, head_size = scene.rig, Person.called(scene.person, ideal=scene.ideal).head_size
    if scene.noise:
        channels = (rig.channels,) if rig.channels else ()
        reading = ReadOptions(sensors=scene.sensors, channels=channels, wants_triggers=False)
        info, noise = read_noise(scene.noise, reading, head_size)
    else:
        info, noise = load_sensors(scene.sensors or _default_sensors(rig), head_size), None
    slips = Fault.HEAD_MOVED in scene.faults
    # Sensors that are worn move with the head, and need no coils.
    is_worn = any(stream.app == "fieldline" for stream in rig.streams.values())
    participant = Participant(
        info,
        scene.seed,
        person=scene.person,
        ideal=scene.ideal,
        noise=noise,
        mains=rig.mains or 50.0,
        head_coils=False if is_worn else slips or None,
    )
    if slips and not participant.moving:
        raise Refusal(
            "--fault head-moved needs a MEG helmet that samples at 500 Hz or more. Choose other --sensors."
        )
    return participant


def _sensors_for(protocol: Protocol, rig: Rig) -> str:
    modality = protocol.analysis.chosen_modality if protocol.analysis else None
    return _default_sensors(rig, modality, protocol.channels)


def _default_sensors(rig: Rig, modality: str | None = None, channels: Channels | None = None) -> str:
    montage = next((table.montage for table in (channels, rig.channels) if table and table.montage), None)
    cap = spelt_as(montage, mne.channels.get_builtin_montages()) if montage else _EEG
    streams = list(rig.streams.values())
    if len(streams) == 1 and streams[0].app:
        return cap if sends_eeg(streams[0]) else _MEG
    if modality == "eeg" and not any(stream.app for stream in streams):
        return cap
    if modality == "both" or len(streams) > 1:
        return f"{_MEG}+{cap}"
    is_eeg = any("eeg" in key.casefold() for key in rig.streams) or any(
        s.kind == "tms" for s in rig.sites.values()
    )
    return cap if is_eeg or (montage and modality != "meg") else _MEG
