"""The work on one participant. It runs in a worker, and may be killed and started again at any point."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import mne

from rigctl.pipeline.contrasts import ComparisonResults
from rigctl.pipeline.contrasts.comparison import Comparison
from rigctl.pipeline.contrasts.minutes import read_bins
from rigctl.pipeline.contrasts.pools import GroupSeeds
from rigctl.pipeline.methods.head_file import read_head
from rigctl.pipeline.methods.heads import Heads
from rigctl.protocol.protocol import Protocol
from rigctl_analysis.anatomy import Anatomy, Frames, from_mni, to_mni
from rigctl_analysis.forward import Sphere, head_sphere
from rigctl_analysis.inverse import SeedSource, seeds_of

from .cache import renew_averages
from .members import Member

_Way = Callable[[Mapping[str, SeedSource], Sphere, Frames], dict[str, SeedSource]]


class Analysed(NamedTuple):
    folder: Path
    was_kept: bool  # from an earlier run
    results: dict[str, Any]  # its results.json
    landmarks: GroupSeeds


def analyse_member(member: Member, participants: Path) -> Analysed:
    """Averages the recording, unless that is done, and fits the sources for the group's mean."""
    assert member.protocol.analysis
    folder = participants / member.name if member.stored else member.origin
    was_kept = not (member.stored and renew_averages(member.stored, folder))
    Heads(member.protocol.analysis.of(read_head(folder)), None, None).open_files()
    results = json.loads((folder / "results.json").read_text(encoding="utf-8"))
    model, seeds = member.protocol.analysis.sources, member.protocol.analysis.group.seed
    landmarks = {
        side: pool.stable_landmarks(model.nudge) if model and seeds else seeds_of(pool.fit)
        for side, pool in _comparison(member.protocol, folder, None).pools.items()
    }
    return Analysed(folder, was_kept, results, _carried(to_mni, landmarks, member.protocol, folder))


def measure_member(protocol: Protocol, folder: Path, guide: GroupSeeds) -> ComparisonResults:
    return _comparison(protocol, folder, _carried(from_mni, guide, protocol, folder)).measure(
        read_bins(folder)
    )


def read_averages(folder: Path) -> list[mne.Evoked]:
    """Of the conditions, and then of the contrasts."""
    return [
        evoked
        for path in filter(Path.exists, (folder / "average-ave.fif", folder / "contrasts-ave.fif"))
        for evoked in mne.read_evokeds(path, proj=False, allow_maxshield="yes", verbose="error")
    ]


def _carried(way: _Way, guide: GroupSeeds, protocol: Protocol, folder: Path) -> GroupSeeds:
    """Into MNI space or out of it, if the group is seeded there."""
    if not (guide and protocol.analysis and protocol.analysis.group.seed_in_mni):
        return guide
    info = mne.io.read_info(folder / "average-ave.fif", verbose="error")
    own = read_head(folder)
    sphere, frames = head_sphere(info), Anatomy(info, own.bem, own.trans, own.freesurfer).frames
    return {side: way(landmarks, sphere, frames) for side, landmarks in guide.items()}


def _comparison(protocol: Protocol, folder: Path, guide: GroupSeeds | None) -> Comparison:
    conditions = {*protocol.conditions(), *protocol.stimuli}
    evokeds = [evoked for evoked in read_averages(folder) if evoked.comment in conditions]
    noise = mne.read_cov(path, verbose="error") if (path := folder / "noise-cov.fif").exists() else None
    return Comparison(protocol, evokeds, noise, read_head(folder), guide)
