"""Virtual participants whose recordings exist only in memory."""

import functools
import tomllib
import zlib
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import tomlkit

from rigctl.acquisition.aligned.recording import Marker, RawChunk
from rigctl.acquisition.description import SIMULATED
from rigctl.acquisition.markers import Legend
from rigctl.acquisition.options import ReadOptions
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import make_schedule
from rigctl.sim.lab import virtual_thresholds
from rigctl.sim.participant import Participant, Sensation, load_sensors
from rigctl.sim.rig import fitted_rig
from rigctl.storage.writing import write_json
from rigctl.study.group.members import Member

ANALYSES = tomllib.loads(Path(__file__).with_name("analyses.toml").read_text(encoding="utf-8"))
_AVERAGING = ("baseline", "artifact", "highpass", "lowpass", "reject", "dipole")
_MEG_RATE = 250
_PAUSE = 2.0
_STRETCH = 2000  # samples


def protocol_of(name, *, only_averages=False):
    """As bundled, but as docs/reproduction.md says. `only_averages` spares each condition a fit."""
    tables = tomllib.loads(find_protocol(name).text)
    added = {key: value for key, value in ANALYSES[name].items() if not only_averages or key == "dipole"}
    analysis = {key: value for key, value in tables["analysis"].items() if key in _AVERAGING}
    analysis["epoch"] = ["-100 ms", "300 ms"]
    if name == "oddball-spatial":
        tables["block_order"] = [["attend", "ignore"] * 2, ["ignore", "attend"] * 2]
        analysis["habituation"] = {}
    elif name == "sep-somatotopy":
        tables["blocks"] = [block for block in tables["blocks"] if block["name"] != "median"]
        tables["block_order"] = [["thumb", "middle", "little", "little", "middle", "thumb"]]
        analysis["epoch"] = ["-100 ms", "100 ms"]
    else:
        for block in tables["blocks"]:
            del block["duration"]
            block |= {"trials": 375, "interval": "610 ms"}
    return Protocol.parse(tomlkit.dumps(tables | {"analysis": analysis | added}), f"{name}.toml")


def cohort(name, size, effects, most_trials, folder):
    protocol, members = protocol_of(name), []
    for subject in (f"p{number:02}" for number in range(1, size + 1)):
        origin = folder / subject
        origin.mkdir(parents=True, exist_ok=True)
        job = VirtualJob(
            protocol=protocol_of(name, only_averages=True),
            recordings=(origin,),
            reading=ReadOptions(),
            effects=effects,
            most_trials=most_trials,
        )
        members.append(
            Member(subject=subject, origin=origin, protocol=protocol, stored=AnalysisInputs(job=job))
        )
    return members


@dataclass(frozen=True, kw_only=True)
class VirtualJob(AnalysisRequest):
    """Its one recording is a folder, named after the subject, which gets nothing but truth.json."""

    effects: bool
    most_trials: int | None

    def open(self):
        return _Memory(*_record(self.protocol.file, self.recordings[0], self.effects, self.most_trials))


class _Memory:
    trigger_channel = None
    progress = 0.0

    def __init__(self, info, legend, samples, marks):
        self.info, self.legend, self.notes = info, legend, []
        self._samples, self._marks, self._start = samples, marks, 0

    def read(self, *, final):
        while (start := self._start) < len(self._samples):
            self._start += _STRETCH
            marks = [mark for mark in self._marks if start <= mark.sample < self._start]
            yield RawChunk(self._samples[start : self._start], marks=marks)


@functools.lru_cache(maxsize=1)  # the analysis reads a recording more than once
def _record(file, folder, effects, most_trials):
    _record.cache_clear()  # or two recordings would be in memory at once
    protocol, subject = protocol_of(Path(file).stem), folder.name
    seed = zlib.crc32(f"{file} {subject} {effects}".encode())
    schedule = make_schedule(protocol, seed=seed, subject=subject, most_trials=most_trials)
    plan = make_plan(protocol, fitted_rig(protocol), schedule, virtual_thresholds(protocol, subject))
    info = _sensors(Path(file).stem)
    info["description"] = SIMULATED
    participant, sfreq = Participant(info, seed, person=subject, effects=effects), info["sfreq"]
    total = round(sum(planned.duration + _PAUSE for planned in plan.blocks) * sfreq + _PAUSE * sfreq)
    samples, marks, start, filled = np.empty((total, info["nchan"]), np.float32), [], _PAUSE, 0
    for planned in plan.blocks:
        participant.instruct(attending=planned.block.count is not None)
        for trial, cue in planned.steps:
            sample = round((start + trial.onset) * sfreq)
            for dose in cue.doses:
                strength = dose.valves if dose.kind == "touch" else dose.polarity * dose.current
                participant.feel(Sensation(sample / sfreq, dose.site, dose.kind, strength))
            samples[filled:sample], filled = participant.read(sample - filled), sample
            marks.append(Marker(sample, trial.condition, ours=True))
        start += planned.duration + _PAUSE
    samples[filled:] = participant.read(total - filled)
    write_json(folder / "truth.json", participant.truth())
    return info, Legend.of(plan), samples, marks


def _sensors(study):
    """The interaction is large, and needs only the study's 122 planar gradiometers. Habituation needs all."""
    if study == "sep-somatotopy":
        return load_sensors("biosemi64")
    info = load_sensors("neuromag306")
    if study.startswith("interaction"):
        pairs = mne.pick_types(info, meg="grad").reshape(-1, 2)
        info = mne.pick_info(info, pairs[np.linspace(0, len(pairs) - 1, 61).round().astype(int)].ravel())
    raw = mne.io.RawArray(np.zeros((info["nchan"], 100)), info, verbose="error")
    return raw.resample(_MEG_RATE, verbose="error").info
