"""Cohorts of virtual participants in the bundled protocols, changed as docs/reproduction.md says."""

import functools
import tomllib
import zlib
from dataclasses import dataclass
from pathlib import Path

import mne
import tomlkit

from rigctl.acquisition.options import ReadOptions
from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.bundled import find_protocol
from rigctl.protocol.protocol import Protocol
from rigctl.storage.writing import write_json
from rigctl.study.group.members import Member
from tests.support.in_memory import AVERAGING, record, sensors_of

SIZES = {
    "oddball-spatial": 20,
    "interaction-unilateral": 12,
    "interaction-bilateral": 12,
    "sep-somatotopy": 14,
}


NULL_SIZE = 8  # a cohort with no effect needs no power to find one


def protocol_of(name, *, only_averages=False):
    """`only_averages` spares each condition a source model of its own."""
    tables = tomllib.loads(find_protocol(name).text)
    analysis = tables["analysis"]
    averaging = {key: value for key, value in analysis.items() if key in AVERAGING}
    averaging["epoch"] = ["-100 ms", "200 ms"]
    if name == "oddball-spatial":
        tables["block_order"] = [["attend", "ignore"] * 2, ["ignore", "attend"] * 2]
        averaging["habituation"] = {}
        swing = analysis["components"]["P80m"]
        peak = {key: value for key, value in swing.items() if key != "swing_from"}
        analysis["components"] |= {"P80m": peak, "N50m-P80m": swing}
        analysis["habituation"] = {"components": ["P80m", "N50m-P80m"]}
    elif name == "sep-somatotopy":
        tables["blocks"] = [block for block in tables["blocks"] if block["name"] != "median"]
        tables["block_order"] = [[block for block in tables["block_order"][0] if block != "median"]]
        averaging |= {"epoch": ["-50 ms", "60 ms"], "baseline": ["-50 ms", "0 ms"]}
        averaging["lowpass"]["cutoff"], analysis = "200 Hz", {}
        if only_averages:  # here each finger's own dipole is the result
            step = {
                "window": ["16 ms", "36 ms"],
                "highpass": "20 Hz",
                "fit": {"SI": {"side": "contralateral"}},
            }
            averaging |= {"sources": {"steps": [step]}, "preferred_head": "bem"}
    else:
        for block in tables["blocks"]:
            del block["duration"]
            block |= {"trials": 500, "interval": "450 ms"}
    tables["analysis"] = averaging if only_averages else averaging | analysis | {"epoch": averaging["epoch"]}
    return Protocol.parse(tomlkit.dumps(tables), f"{name}.toml")


def cohort(name, size, effects, most_trials, folder, first=1):
    protocol, members = protocol_of(name), []
    for subject in (f"p{number:02}" for number in range(first, first + size)):
        origin = folder / subject
        origin.mkdir(parents=True, exist_ok=True)
        job = VirtualJob(
            protocol=protocol_of(name, only_averages=True),
            recordings=(origin / "memory.xdf",),
            reading=ReadOptions(),
            effects=effects,
            most_trials=most_trials,
        )
        if not job.recordings[0].exists():  # its date tells a second run that the averages can be kept
            job.recordings[0].touch()
        members.append(
            Member(subject=subject, origin=origin, protocol=protocol, stored=AnalysisInputs(job=job))
        )
    return members


@dataclass(frozen=True, kw_only=True)
class VirtualJob(AnalysisRequest):
    """Its recording is an empty file in a folder that is named after the subject, and gets truth.json."""

    effects: bool
    most_trials: int | None

    def open(self):
        return _record(self.protocol.file, self.recordings[0].parent, self.effects, self.most_trials).again()


@functools.lru_cache(maxsize=1)  # the analysis reads a recording more than once
def _record(file, folder, effects, most_trials):
    _record.cache_clear()  # or two recordings would be in memory at once
    study, subject = Path(file).stem, folder.name
    seed = zlib.crc32(f"{file} {subject} {effects}".encode())
    if study == "sep-somatotopy":
        info = sensors_of(subject, "biosemi64", 500)
    else:  # the study had planar gradiometers too
        info = mne.pick_info(info := sensors_of(subject), mne.pick_types(info, meg="grad"))
    recorded = record(protocol_of(study), info, subject, seed, most_trials=most_trials, effects=effects)
    write_json(folder / "truth.json", recorded.truth)
    return recorded
