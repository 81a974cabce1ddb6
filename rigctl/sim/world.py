"""All that lies between rigctl's ports and its streams. It sees bytes and dials, and never the plan."""

import zlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig
from rigctl.session.run.request import SessionRequest
from rigctl_drivers.emulator import Change, Emulator

from .amplifier import Amplifier
from .faults import Fault
from .participant import Participant, Sensation, load_sensors
from .participant.sensation import OTHER_SIDE
from .wiring import Wiring, code_bits

_LAG = 0.005  # so that a byte is read before the sample that it belongs to is sent
_STALL = 4.0
_MEG, _EEG, _BOTH = "neuromag306", "biosemi64", "neuromag306+biosemi64"


@dataclass(frozen=True, kw_only=True)
class Scene:
    rig: Rig
    seed: int
    person: str | None = None  # the subject ID; None is the average person
    effects: bool = True
    sensors: str | None = None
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
            sensors=sensors or _sensors_for(plan.protocol, plan.rig),
            faults=frozenset(faults or ()),
            faults_after=sum(len(step.cue.doses) for step in first[: len(first) // 2]),
        )


class World:
    def __init__(self, scene: Scene) -> None:
        self._scene, rig = scene, scene.rig
        self.emulators = {name: device.build().emulator() for name, device in rig.devices.items()}
        sensors = load_sensors(scene.sensors or _default_sensors(rig))
        self.participant = Participant(sensors, scene.seed, person=scene.person, effects=scene.effects)
        self.amplifier = Amplifier(rig, sensors, self.participant, scene.faults, scene.seed)
        self.wiring = Wiring(rig)
        self.start = 0.0  # the time of sample 0
        self.last_felt: Sensation | None = None
        self._stimuli = 0
        self._stalled_at: float | None = None

    def perceive(self, changes: Mapping[str, list[Change]], emulators: Mapping[str, Emulator]) -> None:
        faults = self._scene.faults
        for time, bit, high in code_bits(self._scene.rig, changes):
            if not (high and Fault.LOST_TRIGGERS in faults and self._has_struck):
                self.amplifier.set_bit(time - self.start, bit << (Fault.WRONG_CODE in faults), high)
        for sensation in self.wiring.sensations(changes, emulators):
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
        if Fault.SWAPPED_HANDS in faults:
            side, _, part = sensation.site.partition("-")
            sensation = replace(sensation, site=f"{OTHER_SIDE[side]}-{part}")
        if not (Fault.NO_RESPONSE in faults or (Fault.SLIPPED_CLIP in faults and self._has_struck)):
            self.participant.feel(sensation)
            self.last_felt = sensation


def _sensors_for(protocol: Protocol, rig: Rig) -> str:
    modality = protocol.analysis.chosen_modality if protocol.analysis else None
    return {"eeg": _EEG, "both": _BOTH}.get(modality or "", _default_sensors(rig))


def _default_sensors(rig: Rig) -> str:
    if len(rig.streams) > 1:
        return _BOTH
    is_eeg = any("eeg" in key.casefold() for key in rig.streams) or any(
        s.kind == "tms" for s in rig.sites.values()
    )
    return _EEG if is_eeg else _MEG
