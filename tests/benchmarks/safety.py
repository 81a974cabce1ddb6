"""From each fault, mid-pulse, to the emulators' valve being closed and stimulator disarmed."""

import tempfile
import time
from pathlib import Path

import numpy as np

from tests.support.faults import FAULTS, rehearsal

from .tables import print_table

REPEATS = 2


def _time_to_safe(fault):
    with tempfile.TemporaryDirectory() as folder, rehearsal(Path(folder)) as run:
        run.reach_mid_pulse()
        time.sleep(0.05)
        struck = time.perf_counter()
        FAULTS[fault](run)
        safe = run.wait_until_safe()
        return run.valve_closed_at() - struck, safe - struck


def main():
    rows = []
    for fault in FAULTS:
        valve, everything = np.max([_time_to_safe(fault) for _ in range(REPEATS)], axis=0) * 1e3
        rows.append([fault, f"{valve:.0f}", f"{everything:.0f}"])
    print(f"The worst of {REPEATS}, in ms. Left alone, the valve closes after 950 ms.\n")
    print_table(["Fault", "Valve closed", "Stimulator disarmed too"], rows)


if __name__ == "__main__":
    main()
