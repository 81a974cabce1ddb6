"""The work on one participant. It runs in a worker, and may be killed and started again at any point.

Their averages are kept from one run to the next, while nothing that decides them changes.
"""

import contextlib
import hashlib
import json
import shutil
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import mne

from rigctl.pipeline.inputs import AnalysisInputs
from rigctl.pipeline.methods.comparisons import Comparison, ComparisonResults, GroupSeeds
from rigctl.pipeline.methods.habituation import TimeBin, read_bins
from rigctl.pipeline.methods.heads import Heads, read_head
from rigctl.pipeline.methods.refilter import stored_noise
from rigctl.pipeline.offline import analyse_stored
from rigctl.pipeline.request import AnalysisRequest
from rigctl.protocol.protocol import Protocol
from rigctl.storage import names
from rigctl.system import draft_folder
from rigctl_analysis.anatomy import Anatomy, Frames, from_mni, to_mni
from rigctl_analysis.forward import Sphere, head_sphere
from rigctl_analysis.inverse import SeedSource, seeds_of

from .members import Member

DRAFT = ".draft-"
_STAMP = "inputs.sha256"
_Way = Callable[[Mapping[str, SeedSource], Sphere, Frames], dict[str, SeedSource]]


class Analysed(NamedTuple):
    folder: Path
    was_kept: bool  # from an earlier run
    results: dict[str, Any]  # its results.json
    seeds: GroupSeeds


def analyse_member(member: Member, participants: Path) -> Analysed:
    """Averages the recording, unless that is done, and fits the sources for the group's mean."""
    assert member.protocol.analysis
    folder = participants / member.name if member.stored else member.origin
    was_kept = not (member.stored and _renew_averages(member.stored, folder))
    Heads(member.protocol.analysis.of(read_head(folder)), None, None).open_files()
    results = json.loads((folder / names.RESULTS).read_text(encoding="utf-8"))
    model, seeded = member.protocol.analysis.sources, member.protocol.analysis.group.seed
    seeds = {
        side: pool.stable_seeds(model.nudge) if model and seeded else seeds_of(pool.fit)
        for side, pool in _comparison(member.protocol, folder, None).pools.items()
    }
    return Analysed(folder, was_kept, results, _carried(to_mni, seeds, member.protocol, folder))


def measure_member(protocol: Protocol, folder: Path, seeds: GroupSeeds) -> ComparisonResults:
    assert protocol.analysis
    own_seeds = _carried(from_mni, seeds, protocol, folder)
    found = _comparison(protocol, folder, own_seeds, read_bins(folder)).measure()
    if protocol.analysis.sources:
        found.warnings += stored_noise(folder, protocol.analysis.refilter)[1]
    return found


def read_averages(folder: Path) -> list[mne.Evoked]:
    """The averages of the conditions, and then of the contrasts."""
    return [
        evoked
        for path in filter(Path.exists, (folder / names.AVERAGES, folder / names.CONTRAST_AVERAGES))
        for evoked in mne.read_evokeds(path, proj=False, allow_maxshield="yes", verbose="error")
    ]


def _carried(way: _Way, seeds: GroupSeeds, protocol: Protocol, folder: Path) -> GroupSeeds:
    """Takes seeds into MNI space or out of it, if the group is seeded there."""
    if not (seeds and protocol.analysis and protocol.analysis.group.seed_in_mni):
        return seeds
    info = mne.io.read_info(folder / names.AVERAGES, verbose="error")
    own = read_head(folder)
    sphere, frames = head_sphere(info), Anatomy(info, own.bem, own.trans, own.freesurfer).frames
    return {side: way(named, sphere, frames) for side, named in seeds.items()}


def _comparison(
    protocol: Protocol, folder: Path, seeds: GroupSeeds | None, bins: Sequence[TimeBin] = ()
) -> Comparison:
    conditions = {*protocol.conditions(), *protocol.stimuli, *protocol.selections()}
    evokeds = [evoked for evoked in read_averages(folder) if evoked.comment in conditions]
    assert protocol.analysis
    path = stored_noise(folder, protocol.analysis.refilter)[0]
    noise = mne.read_cov(path, verbose="error") if path.exists() else None
    return Comparison(protocol, evokeds, noise, read_head(folder), seeds, bins)


def _renew_averages(stored: AnalysisInputs, folder: Path) -> bool:
    """Returns whether there was anything to do."""
    stamp = _fingerprint(stored.job)
    with contextlib.suppress(OSError):
        if (folder / _STAMP).read_text() == stamp and (folder / names.AVERAGES).exists():
            return False
    with draft_folder(folder.parent, DRAFT) as work:
        draft = work / "results"
        for _ in analyse_stored(stored, draft, lambda *_: None):
            (draft / _STAMP).write_text(stamp)
        shutil.rmtree(folder, ignore_errors=True)
        draft.rename(folder)
    return True


def _fingerprint(job: AnalysisRequest) -> str:
    """A hash of all that decides the averages. Files count by size and date, as reading them is slow."""
    beside = {file for path in job.recordings for file in _companions(path)}
    if job.reading.sensors and Path(job.reading.sensors).is_file():
        beside.add(Path(job.reading.sensors))
    files = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in sorted(beside)]
    # How participants are combined does not change their averages.
    analysis = job.protocol.analysis and [item for item in job.protocol.analysis if item[0] != "group"]
    protocol = (
        job.protocol.stimuli,
        job.protocol.sequences,
        job.protocol.blocks,
        analysis,
        job.protocol.attachments,
    )
    rest = {key: value for key, value in vars(job).items() if key != "protocol"}
    return hashlib.sha256(repr((metadata.version("rigctl"), protocol, rest, files)).encode()).hexdigest()


def _companions(recording: Path) -> list[Path]:
    """A CTF recording is a folder; BIDS and BrainVision spread one over files of like names."""
    if recording.suffix == ".xdf":
        return [recording]
    start = recording.stem.partition("_")[0]
    return [
        file
        for path in recording.parent.iterdir()
        if path.name.startswith(start)
        for file in (path.rglob("*") if path.suffix == ".ds" else [path])
        if file.is_file()
    ]
