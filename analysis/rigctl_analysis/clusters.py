"""Cluster permutation tests over sensors and time, through MNE (Maris and Oostenveld 2007)."""

from typing import NamedTuple

import mne
import numpy as np
from scipy import sparse, spatial, stats

from .arrays import Array, Window

_MOST_BINS = 20
_FORMING = 0.05  # the two-tailed p at which a point joins a cluster
_NEAR = 1.6  # times the usual distance to the nearest other sensor


class Cluster(NamedTuple):
    p: float
    start: float
    end: float
    channels: int
    peak_channel: str
    peak_t: float


class ClusterTest:
    """Over the channels of `info`, which are of one type, and the means of short bins of `window`."""

    def __init__(self, info: mne.Info, times: Array, window: Window) -> None:
        self._names = info["ch_names"]
        inside = np.flatnonzero((times >= window[0] - 1e-9) & (times <= window[1] + 1e-9))
        self._bins = np.array_split(inside, min(len(inside), _MOST_BINS))
        self._spans = [(times[each[0]], times[each[-1]]) for each in self._bins]
        self._adjacency = _neighbours(np.array([channel["loc"][:3] for channel in info["chs"]]))

    def binned(self, data: Array) -> Array:
        """From (channel, time) to (bin, channel)."""
        return np.array([data[:, each].mean(axis=1) for each in self._bins])

    def __call__(self, first: Array, second: Array | None, permutations: int) -> list[Cluster]:
        """Two sets of binned trials against each other, or one set against zero. The surest come first."""
        scale = first.std() or 1.0
        sets = [each / scale for each in (first, second) if each is not None]
        options = {
            "threshold": stats.t.isf(_FORMING / 2, sum(len(each) - 1 for each in sets)),
            "n_permutations": permutations,
            "tail": 0,
            "adjacency": self._adjacency,
            "seed": 0,
            "buffer_size": None,
        }
        with mne.use_log_level("error"):
            t, clusters, p_values, _ = (
                mne.stats.spatio_temporal_cluster_1samp_test(sets[0], **options)
                if second is None
                else mne.stats.spatio_temporal_cluster_test(
                    sets, stat_fun=mne.stats.ttest_ind_no_p, **options
                )
            )
        found = []
        for (bins, channels), p in zip(clusters, p_values, strict=True):
            peak = np.abs(t[bins, channels]).argmax()
            span = float(self._spans[bins.min()][0]), float(self._spans[bins.max()][1])
            name, size = self._names[channels[peak]], float(t[bins[peak], channels[peak]])
            found.append(Cluster(float(p), *span, len(set(channels)), name, size))
        return sorted(found, key=lambda cluster: (cluster.p, -abs(cluster.peak_t)))


def _neighbours(positions: Array) -> sparse.coo_array:
    """A sensor without a position has none."""
    is_placed = np.isfinite(positions).all(axis=1) & positions.any(axis=1)
    distances = spatial.distance_matrix(*[np.nan_to_num(positions)] * 2)
    distances[~np.outer(is_placed, is_placed)] = np.inf
    nearest = np.where(distances > 1e-3, distances, np.inf).min(axis=1)  # planar pairs share a place
    reach = _NEAR * np.median(nearest[np.isfinite(nearest)]) if np.isfinite(nearest).any() else 0.0
    return sparse.coo_array((distances <= reach) | np.eye(len(positions), dtype=bool))
