"""How exactly the pulses of trains and sequences keep their spacing, at emulators on real ports."""

import numpy as np

from tests.support.real_trains import CASES, spacing_errors

from .tables import print_table

if __name__ == "__main__":
    rows = []
    for name, (text, rig) in CASES.items():
        errors = np.abs(spacing_errors(text.replace("trials = 4", "trials = 20"), rig)) * 1e3
        rows.append([name, len(errors), *(f"{value:.2f}" for value in np.percentile(errors, [50, 99, 100]))])
    print_table(["Trial", "Intervals", "Median error (ms)", "99 %", "Largest"], rows)
