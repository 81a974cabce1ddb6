"""Virtual participants who feel the plan directly, and whose recordings exist only in memory.

Devices, triggers and files take no part, which makes hundreds of sessions affordable.
"""

import tomllib
from dataclasses import dataclass
from pathlib import Path

import mne
import numpy as np
import tomlkit

from rigctl.acquisition.aligned.recording import Marker, RawChunk
from rigctl.acquisition.description import SIMULATED
from rigctl.acquisition.markers import Legend
from rigctl.acquisition.options import ReadOptions
from rigctl.pipeline.online import OnlineAnalysis
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.plan import make_plan
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.schedule import make_schedule
from rigctl.sim.lab import virtual_thresholds
from rigctl.sim.participant import Participant, Person, Sensation, load_sensors
from rigctl.sim.rig import fitted_rig

MEG_RATE = 250
AVERAGING = ("epoch", "baseline", "artifact", "highpass", "lowpass", "notch", "reject", "dipole")
_PAUSE = 2.0
_STRETCH = 2000  # samples


def changed(name, change=lambda tables: None):
    """A bundled protocol with only its averaging, after `change` has edited its tables."""
    tables = tomllib.loads(find_protocol(name).text)
    tables["analysis"] = {key: value for key, value in tables["analysis"].items() if key in AVERAGING}
    change(tables)
    return Protocol.parse(tomlkit.dumps(tables), f"{name}.toml")


def sensors_of(subject, spec="neuromag306", rate=MEG_RATE):
    info = load_sensors(spec, Person.called(subject).head_size)
    return mne.Info({**info, "sfreq": float(rate), "lowpass": rate / 2})


@dataclass
class Recorded:
    """It is its own reader, of the samples before `until`."""

    info: mne.Info
    legend: Legend
    samples: np.ndarray
    marks: list
    truth: dict
    until: list  # of one number, which all its readers share
    start: int = 0
    trigger_channel = None
    outdated = False
    first_time = 0.0
    progress = 1.0

    def __post_init__(self):
        self.notes = []

    def again(self):
        return Recorded(self.info, self.legend, self.samples, self.marks, self.truth, self.until)

    def read(self, *, final):
        while (start := self.start) < self.until[0]:
            self.start = min(start + _STRETCH, self.until[0])
            marks = [mark for mark in self.marks if start <= mark.sample < self.start]
            yield RawChunk(self.samples[start : self.start], markers=marks)


def record(protocol, info, subject, seed, *, most_trials=None, felt=None, slips_at=None, **person):
    """`felt` is the number of trials that the participant feels, if not all. The head `slips_at` a trial."""
    schedule = make_schedule(protocol, seed=seed, subject=subject, most_trials=most_trials)
    plan = make_plan(protocol, fitted_rig(protocol), schedule, virtual_thresholds(protocol, subject))
    participant, sfreq = Participant(info, seed, person=subject, **person), info["sfreq"]
    total = round(sum(planned.duration + _PAUSE for planned in plan.blocks) * sfreq + _PAUSE * sfreq)
    samples, marks, start, filled = np.empty((total, info["nchan"]), np.float32), [], _PAUSE, 0
    for planned in plan.blocks:
        participant.instruct(attending=planned.block.count is not None)
        for trial, cue in planned.steps:
            sample = round((start + trial.onset) * sfreq)
            if len(marks) == slips_at:
                participant.slip(after=sample / sfreq)
            for dose in cue.doses if felt is None or len(marks) < felt else ():
                strength = {"touch": dose.valves, "tms": dose.power}.get(
                    dose.kind, dose.polarity * dose.current
                )
                participant.feel(Sensation(sample / sfreq, dose.site, dose.kind, strength))
            samples[filled:sample], filled = participant.read(sample - filled), sample
            marks.append(Marker(sample, trial.condition, ours=True))
        start += planned.duration + _PAUSE
    samples[filled:] = participant.read(total - filled)
    described = mne.Info({**participant.info, "description": SIMULATED, "line_freq": 50.0})
    return Recorded(described, Legend.of(plan), samples, marks, participant.truth(), [total])


@dataclass(frozen=True, kw_only=True)
class InMemory(AnalysisRequest):
    recorded: Recorded

    def open(self):
        return self.recorded.again()


def job_of(protocol, recorded):
    return InMemory(protocol=protocol, recordings=(Path("memory"),), reading=ReadOptions(), recorded=recorded)


def watched(protocol, recorded, every):
    """Follows it as a session does. After `every` trials: their number, the conditions and the alarms."""
    recorded.until[0] = 0
    online, conditions, alarms = OnlineAnalysis(job_of(protocol, recorded)), {}, ()
    wait = round((protocol.analysis.epoch[1] + 0.3) * recorded.info["sfreq"])
    for trials in range(every, len(recorded.marks) + 1, every):
        recorded.until[0] = min(recorded.marks[trials - 1].sample + wait, len(recorded.samples))
        news = list(online.news())
        while online.pipeline.rebuilding:
            news += online.news()
        for each in news:
            if hasattr(each, "alarms"):
                alarms = each.alarms
            elif hasattr(each, "name"):
                conditions[each.name] = each
        yield trials, conditions, alarms
    recorded.until[0] = len(recorded.samples)
