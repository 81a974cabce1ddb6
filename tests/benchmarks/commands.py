"""Whole commands as a user waits for them, start-up and report included, on five minutes of 306 channels."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import rigctl
from tests.support.commands import RIGCTL
from tests.support.files import json_of, touch_protocol, write

from .tables import print_table

SECONDS = 300
ANALYSIS = """[analysis]
epoch = ["-100 ms", "500 ms"]
baseline = ["-100 ms", "0 ms"]
highpass = { cutoff = "1 Hz", slope = "12 dB/oct" }
lowpass = { cutoff = "70 Hz", slope = "12 dB/oct" }
dipole = ["20 ms", "50 ms"]
reject.amplitude = { grad = "1500 fT/cm" }
"""
# The same steps, each as cheaply as MNE offers it.
MNE_SCRIPT = """
import sys, matplotlib, mne
matplotlib.use("agg")
mne.set_log_level("error")
raw = mne.io.read_raw_fif(sys.argv[1], preload=True)
events = mne.find_events(raw)
raw.filter(1, 70, method="iir", iir_params={"order": 2, "ftype": "butter"})
codes = {"standard": 1, "deviant": 2}
epochs = mne.Epochs(raw, events, codes, -0.1, 0.5, reject={"grad": 3e-10}, preload=True)
noise = mne.compute_covariance(epochs, tmax=0, method="empirical")
sphere, report = mne.make_sphere_model("auto", None, raw.info), mne.Report()
for name in epochs.event_id:
    evoked = epochs[name].average()
    peak = evoked.get_peak("grad", 0.02, 0.05)[1]
    dipole, _ = mne.fit_dipole(evoked.copy().crop(peak, peak), noise, sphere)
    figures = [evoked.plot(gfp=True, show=False), evoked.plot_topomap(peak, ch_type="mag", show=False)]
    report.add_figure([*figures, dipole.plot_amplitudes(show=False)], name, caption=["", "", ""])
report.save(sys.argv[2], open_browser=False, overwrite=True)
"""


def timed(*command, **environment):
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True, env=os.environ | environment)
    return time.perf_counter() - start


def main():
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        protocol = write(folder, "p.toml", touch_protocol(SECONDS, '"1 s"', analysis=ANALYSIS))
        short = ["simulate", protocol, "--subject", "s", "--seed", 1, "--trials", 20, "--out"]
        cold, warm = (
            timed(*RIGCTL, *short, folder / when, NUMBA_CACHE_DIR=name) for when in ("cold", "warm")
        )
        timed(*RIGCTL, *short, folder / "usual")  # the usual cache may be cold too
        for label, options in (("still head", ["--ideal"]), ("moving head, with coils", [])):
            out = folder / label
            simulating = timed(
                *RIGCTL, "simulate", protocol, "--subject", "s", "--seed", 1, "--out", out, *options
            )
            raw = rigctl.read_session(out).raw()
            raw.set_annotations(None).save(fif := out / "s_raw.fif", verbose="error")
            peer = [sys.executable, "-c", MNE_SCRIPT, fif, out / "mne.html"]
            ours = min(
                timed(*RIGCTL, "analyze", fif, "--protocol", protocol, "--out", out / run) for run in "ab"
            )
            theirs = min(timed(*peer, MNE_USE_NUMBA=compiled) for compiled in ("false", "true"))
            assert sum(each["accepted"] for each in json_of(out / "a")["conditions"].values()) > 0.8 * SECONDS
            rows.append(
                [
                    label,
                    f"{ours:.1f} s",
                    f"{theirs:.1f} s",
                    f"{theirs / ours:.1f}",
                    f"{simulating:.1f} s",
                    f"{raw.times[-1] / simulating:.0f}",
                ]
            )
    print_table(
        ["Recording", "`analyze`", "MNE script", "Times as fast", "`simulate`", "Times real time"], rows
    )
    print(f"A short simulation takes {cold:.0f} s the first time after installing, and then {warm:.0f} s.")


if __name__ == "__main__":
    main()
