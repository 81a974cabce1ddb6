"""Whole sessions of eight participants with each fault. An argument gives another number.

`realistic` has the faults of the response, and the clean sessions, which take more trials.
"""

import multiprocessing
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

from rigctl.sim.faults import Fault
from tests.support.alarms import TRIALS, first_alarms

from .tables import print_table

_MID_BLOCK = (Fault.LOST_TRIGGERS, Fault.STALLED_STREAM)


def _one(fault, seed):
    with tempfile.TemporaryDirectory() as folder:
        return first_alarms(fault, seed, Path(folder), trials_per_look=5)


def main():
    seeds, rows = range(101, 101 + (int(sys.argv[1]) if sys.argv[1:] else 8)), []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for fault in (fault for fault in Fault if fault not in (Fault.NO_RESPONSE, Fault.SLIPPED_CLIP)):
            found = pool.starmap(_one, [(fault, seed) for seed in seeds])
            needed = [
                alarms[fault] - TRIALS[fault] // 2 * (fault in _MID_BLOCK)
                for alarms in found
                if fault in alarms
            ]
            others = Counter(kind for alarms in found for kind in alarms if kind != fault)
            spread = f"{np.median(needed):.0f}, {max(needed)}" if needed else "–"
            own = f"{len(needed)} of {len(seeds)}"
            rows.append(
                [
                    f"`{fault}`",
                    TRIALS[fault],
                    own,
                    spread,
                    ", ".join(f"{k} ({n})" for k, n in others.items()) or "none",
                ]
            )
    print("Simulated, on 306 channels. Trials count from the fault's start; the alarms were read every 5.\n")
    print_table(["Fault", "Trials", "Its alarm", "Trials needed: median, most", "Other alarms"], rows)


if __name__ == "__main__":
    main()
