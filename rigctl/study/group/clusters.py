"""Cluster permutation tests over a group, on each participant's average at the sensors."""

from collections.abc import Iterable
from pathlib import Path

import mne
import numpy as np

from rigctl.pipeline.paradigms.clusters import cluster_rows
from rigctl.protocol.analysis.averaging import Analysis
from rigctl.storage.writing import Rows
from rigctl_analysis.clusters import ClusterTest
from rigctl_analysis.measures import field_power_channels

from .participant import read_averages

_FEWEST = 6  # with fewer, no flipping of signs can give a two-tailed p below 0.05


def group_clusters(analysis: Analysis, folders: Iterable[Path]) -> tuple[Rows, list[str]]:
    """On the channels that are good in everybody. Returns the rows, and a warning for each test not made."""
    stored = [evoked for folder in folders for evoked in read_averages(folder)] if analysis.clusters else []
    rows, warnings = [], []
    for name, table in analysis.clusters.items():
        own = [evoked for evoked in stored if evoked.comment == name]
        if len(own) < _FEWEST:
            warnings.append(
                f"No cluster test of {name}: it needs {_FEWEST} participants, and {len(own)} have it."
            )
            continue
        first = own[0]
        good = np.array(
            [all(n in e.ch_names and n not in e.info["bads"] for e in own) for n in first.ch_names]
        )
        if not (found := field_power_channels(first.get_channel_types(), good, analysis.chosen_modality)):
            warnings.append(f"No cluster test of {name}: the participants have no good channels in common.")
            continue
        info = mne.pick_info(first.info, found[1], verbose="error")
        test = ClusterTest(info, first.times, table.window)
        data = [
            test.binned(
                np.array([np.interp(first.times, each.times, row) for row in each.get_data(info["ch_names"])])
            )
            for each in own
        ]
        rows += cluster_rows(name, len(own), test(np.array(data), None, table.permutations))
    return rows, warnings
