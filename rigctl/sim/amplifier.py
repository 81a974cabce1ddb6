"""Samples the participant and the trigger cable into the streams of a rig."""

import math
from collections.abc import Collection, Iterator

import mne
import numpy as np
from numpy.typing import NDArray

from rigctl.acquisition.description import SIMULATED
from rigctl.acquisition.header import Header
from rigctl.protocol.rig import Rig

from .apps import Wires, app_for, sends_eeg
from .faults import Fault
from .participant import Participant

_NOISE = {"grad": 1.5e-10, "mag": 5e-12, "eeg": 1.5e-4}  # of a broken sensor, and of a movement
_PRESSURE_RISE, _PRESSURE_LENGTH = 0.013, 0.04


class Amplifier:
    """The first stream has the MEG, or else the EEG, and the trigger channel. A second one gets the rest.

    Where the rig names a stream's app, that decides which of the two it has.
    """

    def __init__(self, rig: Rig, participant: Participant, faults: Collection[Fault], seed: int) -> None:
        self._participant, self._faults, sensors = participant, faults, participant.info
        self._rng = np.random.default_rng([seed, 1])
        self.sfreq: float = sensors["sfreq"]
        self._aux = list(dict.fromkeys(site.sensor for site in rig.sites.values() if site.sensor))
        info = _with_channels(sensors, self._aux, rig.trigger.channel or "STI101", rig.mains)
        types = np.array(info.get_channel_types())
        self._noise = np.array([_NOISE.get(kind, 0.0) for kind in types])
        self._sensors = np.flatnonzero(self._noise * ~np.isin(info["ch_names"], info["bads"]))
        splits = len(rig.streams) > 1 and bool(
            np.isin(types, ("mag", "grad")).any() and (types == "eeg").any()
        )
        streams = list(rig.streams.values())
        is_eeg_first = splits and (sends_eeg(streams[0]) or sends_eeg(streams[1]) is False)
        second = np.isin(types, ("mag", "grad", "ref_meg") if is_eeg_first else ("eeg",)) & splits
        self._columns = dict(
            zip(rig.streams, (np.flatnonzero(~second), np.flatnonzero(second))[: 1 + splits], strict=False)
        )
        wires = Wires(len(rig.code_lines()), rig.trigger.channel, self._rng)
        self._apps = {
            key: app_for(rig.streams[key], mne.pick_info(info, columns, verbose="error"), wires)
            for key, columns in self._columns.items()
        }
        self.headers: dict[str, Header] = {key: app.header for key, app in self._apps.items()}
        self.position = 0
        self._edges: list[tuple[int, int, bool]] = []
        self._last_edge: dict[int, int] = {}
        self._code = 0
        self._pressures: list[tuple[int, float]] = []

    def set_bit(self, time: float, bit: int, high: bool) -> None:
        """`time` counts from sample 0.

        Every level shows for a sample, even if its bytes were read together.
        """
        sample = max(math.ceil(time * self.sfreq - 0.5), self.position, self._last_edge.get(bit, -1) + 1)
        self._last_edge[bit] = sample
        self._edges.append((sample, bit, high))

    def press(self, channel: str, time: float) -> None:
        self._pressures.append((self._aux.index(channel), time))

    def read(self, count: int) -> Iterator[tuple[str, NDArray[np.float32]]]:
        samples = np.hstack([self._participant.read(count), self._read_aux(count), self._read_codes(count)])
        self._spoil(samples)
        self.position += count
        for key, columns in self._columns.items():
            yield key, np.ascontiguousarray(self._apps[key].encode(samples[:, columns]), np.float32)

    def _read_codes(self, count: int) -> NDArray[np.float32]:
        codes = np.full((count, 1), self._code, np.float32)
        for sample, bit, high in sorted(edge for edge in self._edges if edge[0] < self.position + count):
            self._code = self._code | bit if high else self._code & ~bit
            codes[sample - self.position :] = self._code
        self._edges = [edge for edge in self._edges if edge[0] >= self.position + count]
        return codes

    def _read_aux(self, count: int) -> NDArray[np.float32]:
        aux = self._rng.normal(0, 0.002, (count, len(self._aux))).astype(np.float32)
        times = (self.position + np.arange(count)) / self.sfreq
        for column, onset in self._pressures:
            aux[:, column] += np.interp(times - onset, [0, _PRESSURE_RISE, _PRESSURE_LENGTH], [0, 1, 0])
        self._pressures = [
            (column, onset) for column, onset in self._pressures if onset + _PRESSURE_LENGTH > times[-1]
        ]
        return aux

    def _spoil(self, samples: NDArray[np.float32]) -> None:
        sensors = self._sensors
        if Fault.FLAT_CHANNEL in self._faults:
            samples[:, sensors[len(sensors) // 3]] = 0.0
        if Fault.NOISY_CHANNEL in self._faults:
            channel = sensors[len(sensors) // 2]
            samples[:, channel] += self._rng.normal(0, self._noise[channel], len(samples))
        if Fault.MANY_REJECTED in self._faults:  # a restless participant
            times = (self.position + np.arange(len(samples))) / self.sfreq
            swing = np.sin(2 * np.pi * 4 * times) * (np.sin(2 * np.pi * 0.37 * times) > 0)
            samples += np.outer(swing, self._noise * np.cos(np.arange(len(self._noise))))


def _with_channels(sensors: mne.Info, aux: list[str], trigger: str, mains: float | None) -> mne.Info:
    extra = mne.create_info([*aux, trigger], sensors["sfreq"], ["misc"] * len(aux) + ["stim"])
    names, chs = sensors["ch_names"] + extra["ch_names"], sensors["chs"] + extra["chs"]
    # Samples are sent calibrated. Nothing of the person or the day of a sensor file belongs to a simulation.
    unknown = dict.fromkeys(("subject_info", "meas_date", "meas_id", "file_id"))
    fields = {
        "chs": chs,
        "ch_names": names,
        "nchan": len(names),
        "description": SIMULATED,
        "line_freq": mains,
    }
    return mne.Info({**sensors, **unknown, **fields, "proc_history": []})
