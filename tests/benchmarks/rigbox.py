"""The rigbox's firmware in simavr, with seeds that the tests do not use."""

from concurrent.futures import ProcessPoolExecutor

import numpy as np

from tests.rigbox import measures
from tests.rigbox.simavr import Firmware

from .tables import print_table


def hour(speed):
    return measures.interval_errors(Firmware(speed), seed=round(speed * 1000), seconds=3600)[0]


def main():
    Firmware()  # built once, for both processes
    with ProcessPoolExecutor() as pool:
        hours = dict(zip(("slow", "fast"), pool.map(hour, (0.998, 1.002)), strict=True))
    errors, _, skews = measures.edge_errors(100, seconds=30)
    rows = [
        ["Jitter of an edge, peak to peak", len(errors), np.ptp(errors)],
        ["From line 1 to line 24 of one edge", len(skews), skews.max()],
        ["From the stop loop to all lines low", 2000, measures.stop_delays(100, 2000).max()],
        ["From a missed heartbeat to all lines low", 50, measures.heartbeat_delays(100, 50).max()],
        *(
            [f"Error of an interval in an hour, with a clock 0.2 % {how}", len(own), np.abs(own).max()]
            for how, own in hours.items()
        ),
    ]
    print_table(
        ["", "Tries", "Worst, µs"], [[name, tries, f"{worst * 1e6:.1f}"] for name, tries, worst in rows]
    )


if __name__ == "__main__":
    main()
