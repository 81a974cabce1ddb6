"""How near the quick dipole comes to the simulator's SI, in the demo and in a full block."""

import multiprocessing
import tempfile
from pathlib import Path

import numpy as np

from rigctl.protocol.bundled import template
from tests.support.files import json_of, plan_of, touch_protocol, touch_rig
from tests.support.sessions import simulate

from .tables import print_table

_FULL_ANALYSIS = """
[analysis]
epoch = ["-100 ms", "1000 ms"]
baseline = ["-100 ms", "0 ms"]
highpass = { cutoff = "0.3 Hz", slope = "6 dB/oct" }
lowpass = { cutoff = "70 Hz", slope = "12 dB/oct" }
dipole = ["20 ms", "50 ms"]
reject.amplitude = { grad = "1000 fT/cm" }
reject.step = { grad = "800 fT/cm" }
"""


def _errors(protocol, seed):
    with tempfile.TemporaryDirectory() as name:
        plan = plan_of(protocol, touch_rig(more='[streams.meg]\nname = "MEG"'), seed)
        simulate(plan, folder := Path(name), subject=f"s{seed}", sensors="neuromag306")
        dipole = next(iter(json_of(folder)["conditions"].values()))["dipole"]
        truth = json_of(folder, "truth.json")["sources"][0]
    distance = np.linalg.norm(np.subtract(dipole["position_mm"], truth["position_mm"]))
    return distance, abs(dipole["latency_ms"] - truth["peak_latency_ms"])


def main():
    cases = {
        "The demo": (template("demo").read_text(), 10),
        "A 12-minute block": (touch_protocol(699, '"1.03 s"', analysis=_FULL_ANALYSIS), 6),
    }
    rows = []
    with multiprocessing.get_context("spawn").Pool() as pool:
        for name, (protocol, count) in cases.items():
            distance, latency = np.transpose(
                pool.starmap(_errors, [(protocol, seed) for seed in range(count)])
            )
            rows.append(
                [
                    name,
                    count,
                    f"{np.median(distance):.1f} mm",
                    f"{distance.max():.1f} mm",
                    f"{latency.max():.1f} ms",
                ]
            )
    print("Simulated, on 306 channels, for the standard stimulus.\n")
    print_table(["", "Participants", "Median distance", "Worst", "Worst latency error"], rows)


if __name__ == "__main__":
    main()
