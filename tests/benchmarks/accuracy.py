"""How near the demo's quick dipole comes to SI, in whole simulated sessions."""

import tempfile
from pathlib import Path

import numpy as np

from rigctl.protocol.bundled import template
from tests.support.files import json_of, plan_of, touch_rig
from tests.support.sessions import simulate

from .pool import in_parallel
from .tables import print_table


def _errors(seed):
    with tempfile.TemporaryDirectory() as name:
        plan = plan_of(template("demo").read_text(), touch_rig(more='[streams.meg]\nname = "MEG"'), seed)
        simulate(plan, folder := Path(name), subject=f"s{seed}", sensors="neuromag306", ideal=False)
        dipole = next(iter(json_of(folder)["conditions"].values()))["dipole"]
        truth = json_of(folder, "truth.json")["sources"][0]
    distance = np.linalg.norm(np.subtract(dipole["position_mm"], truth["position_mm"]))
    return distance, abs(dipole["latency_ms"] - truth["peak_latency_ms"])


if __name__ == "__main__":
    distance, latency = np.transpose(in_parallel(_errors, [(seed,) for seed in range(100, 110)]))
    row = [
        len(distance),
        f"{np.median(distance):.1f} mm",
        f"{distance.max():.1f} mm",
        f"{latency.max():.1f} ms",
    ]
    print_table(["Participants", "Median distance", "Worst", "Worst latency error"], [row])
