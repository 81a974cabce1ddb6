"""Induced power and phase locking in each condition, and their means in the protocol's bands."""

from collections.abc import Callable, Iterable, Mapping

import numpy as np
from scipy import stats

from rigctl.storage.writing import Rows
from rigctl_analysis.arrays import Array
from rigctl_analysis.errors import AnalysisError
from rigctl_analysis.measures import RhythmSums

from ..averaging import AveragingRun
from ..results import Condition, RhythmMap
from .steady_state import candidates

Trials = Callable[[], Iterable[tuple[list[str], Array]]]  # each accepted epoch, with all its conditions
FEWEST_TRIALS = 10
_MOST_FREQUENCIES = 14


def measure_rhythms(
    finished: AveragingRun, conditions: Mapping[str, Condition], trials: Trials
) -> tuple[Rows, list[RhythmMap]]:
    table = finished.job.protocol.analysis and finished.job.protocol.analysis.time_frequency
    assert table
    layout, (low, high) = finished.averager.layout, table.frequencies
    if not (picks := candidates(finished, table.of)):
        raise AnalysisError("None of its channels is there and good.")
    if high > layout.sfreq / 3:
        raise AnalysisError(f"{high:g} Hz is too high for a recording at {layout.sfreq:g} Hz.")
    frequencies = np.linspace(low, high, min(int(high - low) + 2, _MOST_FREQUENCIES))
    cycles = np.array([table.cycles(frequency) for frequency in frequencies])
    regions = {name: (band.frequencies, band.window) for name, band in table.bands.items()}
    sums = {
        name: RhythmSums(own.average[picks], layout.times, frequencies, cycles, table.baseline, regions)
        for name, own in conditions.items()
        if own.average is not None and own.accepted >= FEWEST_TRIALS
    }
    if not sums:
        raise AnalysisError(f"No condition has {FEWEST_TRIALS} accepted trials.")
    for members, epoch in trials():
        for name in sums.keys() & members:
            sums[name].add(epoch[picks])
    rows, maps, names = [], [], [finished.averager.info["ch_names"][pick] for pick in picks]
    for name, own in sums.items():
        change, locking = own.change(), own.locking()
        clean = (own.times >= own.times[0] + table.margin) & (own.times <= own.times[-1] - table.margin)
        shown = dict.fromkeys(range(len(picks)) if table.of else ())
        for band in table.bands:
            before, during = own.powers(band)
            # On the powers themselves: their logarithm would depend on the length of each window.
            test = stats.ttest_rel(during, before)
            for place in range(len(picks)) if table.of else [int(np.abs(test.statistic).argmax())]:
                shown[place] = None
                rows.append(
                    {
                        "condition": name,
                        "band": band,
                        "channel": names[place],
                        "trials": own.trials,
                        "change_percent": float(
                            100 * (during[:, place].mean() / before[:, place].mean() - 1)
                        ),
                        "phase_locking": float(own.locking_in(band)[place]),
                        "p": min(float(test.pvalue[place]) * (1 if table.of else len(picks)), 1.0),
                    }
                )
        for place in shown or [int(np.abs(change[..., clean]).mean(axis=(1, 2)).argmax())]:
            maps.append(
                RhythmMap(
                    name,
                    names[place],
                    frequencies,
                    own.times[clean],
                    change[place][:, clean],
                    locking[place][:, clean],
                )
            )
    return rows, maps
