"""Cluster permutation tests of a contrast, or of a condition against its baseline."""

from collections.abc import Collection, Sequence

import mne
import numpy as np

from rigctl.storage.writing import Rows
from rigctl_analysis.arrays import Array
from rigctl_analysis.clusters import Cluster, ClusterTest
from rigctl_analysis.errors import AnalysisError

from ..averaging import AveragingRun
from .rhythms import FEWEST_TRIALS, Trials
from .steady_state import candidates

LEVEL = 0.05
_NO_CLUSTER = dict.fromkeys(("start_ms", "end_ms", "channels", "peak_channel", "peak_t"))


def cluster_rows(name: str, count: int, clusters: Sequence[Cluster]) -> Rows:
    """Those below the level, or else the surest. `count` is of the trials or people that were permuted."""
    rows = [
        {"p": c.p, **dict(zip(_NO_CLUSTER, (c.start * 1e3, c.end * 1e3, *c[3:]), strict=True))}
        for c in [each for each in clusters if each.p < LEVEL] or clusters[:1]
    ]
    return [{"of": name, "n": count, **row} for row in rows or [{"p": 1.0, **_NO_CLUSTER}]]


def within_person(finished: AveragingRun, name: str, conditions: Collection[str], trials: Trials) -> Rows:
    """Each side pools its trials. One that is on both sides is left out."""
    analysis = finished.job.protocol.analysis
    assert analysis
    table, picks, contrast = analysis.clusters[name], candidates(finished), analysis.contrasts.get(name)
    if not picks:
        raise AnalysisError("It needs two good channels of a type.")
    sides = (contrast.sides(conditions) or ({}, {})) if contrast else ({name: 1.0},)
    info = mne.pick_info(finished.averager.info, picks, verbose="error")
    test = ClusterTest(info, finished.averager.layout.times, table.window)
    sets: list[list[Array]] = [[] for _ in sides]
    # A steady drift is alike in all trials, and against zero would pass for a response.
    drift = None if contrast else finished.averager.drift(name)
    for members, epoch in trials():
        if len(own := [each for each, side in zip(sets, sides, strict=True) if side.keys() & members]) == 1:
            own[0].append(test.binned((epoch if drift is None else epoch - drift)[picks]))
    if min(map(len, sets)) < FEWEST_TRIALS:
        raise AnalysisError(f"It needs {FEWEST_TRIALS} accepted trials on each side.")
    found = test(np.array(sets[0]), np.array(sets[1]) if contrast else None, table.permutations)
    return cluster_rows(name, sum(map(len, sets)), found)
