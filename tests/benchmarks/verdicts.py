"""The verdicts on simulated sessions of realistic participants, clean and with each fault that spoils."""

import sys
import tempfile
from collections import Counter
from pathlib import Path

import mne

from rigctl.sim.faults import Fault
from tests.support.alarms import ANALYSIS, SPOILING
from tests.support.files import plan_of, touch_protocol, touch_rig
from tests.support.sessions import simulate

from .pool import in_parallel
from .tables import print_table

TRIALS = 200


def _verdict(sensors, fault, seed):
    protocol = touch_protocol(TRIALS, '["310 ms", "390 ms"]', analysis=ANALYSIS)
    plan = plan_of(protocol, touch_rig(more='[streams.signal]\nname = "Signal"'), seed)
    with tempfile.TemporaryDirectory() as folder:
        options = {"subject": f"v{seed}", "ideal": False, "sensors": sensors, "faults": [fault] * bool(fault)}
        verdict = simulate(plan, Path(folder), **options).results.verdict
    if bool(verdict.grade) != bool(fault):
        print(f"{sensors}, {fault or 'clean'}, seed {seed}: {verdict.as_json()}", file=sys.stderr)
    return str(verdict.grade)


def main(clean=20, faulty=4, first=300):
    rows = []
    for sensors in ("neuromag306", "biosemi32"):
        faults = [
            each for each in Fault if each in SPOILING and (each, sensors) != (Fault.HEAD_MOVED, "biosemi32")
        ]
        for name, cases in (
            ("clean", [(sensors, None, first + seed) for seed in range(clean)]),
            (
                f"{len(faults)} faults",
                [
                    (sensors, f, first + 100 + len(faults) * n + i)
                    for i, f in enumerate(faults)
                    for n in range(faulty)
                ],
            ),
        ):
            grades = Counter(in_parallel(_verdict, cases))
            rows.append([f"`{sensors}`", name, *(grades[grade] for grade in ("good", "doubtful", "bad"))])
    print_table(["Sensors", "Sessions", "Good", "Doubtful", "Bad"], rows)


if __name__ == "__main__":
    mne.set_log_level("error")
    main(*map(int, sys.argv[1:]))
