"""From the last sample that an epoch needs to its average and dipole reaching the operator's views."""

import tempfile
import time
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from rigctl.pipeline.averaging import AveragingRun
from rigctl.pipeline.inputs import open_inputs
from rigctl.protocol.bundled import bundled_protocols
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.running import run_session
from rigctl.sim.live import live_lab
from rigctl.sim.world import Scene
from tests.support.files import plan_of, touch_protocol, touch_rig
from tests.support.sessions import ScriptedOperator, link_for

from .tables import print_table

TRIALS = 150


class _Stopwatch(ScriptedOperator):
    def __init__(self):
        super().__init__()
        self.shown_at = []

    def show(self, status):
        super().show(status)
        count = sum(
            condition.presented for condition in status.conditions.values() if not condition.is_contrast
        )
        self.shown_at += [time.perf_counter()] * (count - len(self.shown_at))


def _mne_update(results):
    """What one refresh costs with MNE: a fit of the peak sample alone."""
    evoked = results.evokeds()[0].crop(0.043, 0.043)
    sphere = mne.make_sphere_model(results.overview.sphere.origin, None, verbose="error")
    for _ in range(2):  # the first compiles
        start = time.perf_counter()
        mne.fit_dipole(evoked, results.covariance, sphere, verbose="error")
    return time.perf_counter() - start


def measure(has_coils):
    text = bundled_protocols()["oddball-spatial"].read_text()
    # The analysis of the bundled protocol, with its source model, at three times its pace.
    analysis = text[text.index("[analysis]") : text.index("[analysis.contrasts]")]
    plan = plan_of(
        touch_protocol(TRIALS, '["300 ms", "400 ms"]', analysis=analysis),
        touch_rig(more='[streams.meg]\nname = "MEG"'),
    )
    operator, recorders = _Stopwatch(), []
    with tempfile.TemporaryDirectory() as folder:
        order = SessionRequest(plan=plan, subject="s", out=Path(folder))
        with live_lab(replace(Scene.of(order, None, ()), ideal=not has_coils)) as lab:
            make = lab.recorder
            lab.recorder = lambda markers: recorders.append(make(markers)) or recorders[0]
            results = run_session(order, lab, link_for(operator)).results
        averager = AveragingRun(open_inputs(order.out, None).job).averager
    taken = [
        recorders[0].origin + averager.epocher.last_needed(o.event) / results.info["sfreq"]
        for o in results.outcomes
    ]
    delays = 1e3 * (np.array(operator.shown_at) - taken[: len(operator.shown_at)])
    figures = [*np.percentile(delays, [50, 95, 99, 100]), _mne_update(results) * 1e3]
    return ["with head coils" if has_coils else "without", *(f"{value:.0f}" for value in figures)]


def main():
    print(f"In ms, over {TRIALS} trials on 306 channels. The amplifier takes 5 to 15 ms of it.\n")
    print_table(
        ["", "Median", "95 %", "99 %", "Worst", "One `mne.fit_dipole`"], [measure(False), measure(True)]
    )


if __name__ == "__main__":
    main()
