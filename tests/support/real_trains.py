"""Trains and sequences from the stimulation process to emulators on real ports."""

import time

import numpy as np

from rigctl.protocol.cues import pulses_of
from rigctl.session.run.request import label_of
from rigctl.stimulation.account import Account
from rigctl.stimulation.messages import Arm, Armed, Connected, Ended, Rested, Run, Stop
from rigctl.stimulation.process import StimulationProcess
from rigctl_drivers.server import EmulatorServer

from .files import electric_rig, plan_of
from .paradigms import BURST, DS5, TAGGING, TWO_HANDS, protocol, sequence, shock, train

CASES = {
    "valves at 20 and 26 Hz, TriggerBox": (TAGGING, TWO_HANDS),
    "10 pulses at 100 Hz, Pulse Pal": (
        protocol(shock("a", 1, more=train(10, 100)), "a", interval='"500 ms"'),
        electric_rig("pulsepal", site=f"{DS5}\n{BURST}"),
    ),
    "pairs 30 to 200 ms apart, TriggerBox": (
        protocol(shock("a", 1), "aa", sequence("aa", "a", ("a", '["30 ms", "200 ms"]')), interval='"500 ms"'),
        electric_rig(site=BURST),
    ),
}


def spacing_errors(text, rig_text):
    """At the emulator, each interval between a line's pulses within a trial, less the planned one."""
    plan = plan_of(text, rig_text)
    planned, rig = plan.blocks[0], plan.rig
    with EmulatorServer({name: device.build().emulator() for name, device in rig.devices.items()}) as server:
        devices = {
            name: own.model_copy(update={"port": server.ports[name]}) for name, own in rig.devices.items()
        }
        account = Account.create(time.time())
        process = StimulationProcess(rig.model_copy(update={"devices": devices}), account.path)

        def until(reply, command=None):
            if command:
                process.send(command)
            reports = []
            while not any(isinstance(report, reply) for report in reports):
                assert not any(isinstance(report, Ended) for report in reports), reports
                reports = process.receive(0.05)

        try:
            until(Connected)
            until(Armed, Arm(tuple(setting.dose for setting in planned.settings)))
            cues = tuple((step.trial.onset, step.cue) for step in planned.steps)
            until(Rested, Run(cues, 0.2, tuple(label_of(step, 1) for step in planned.steps)))
            until(Ended, Stop())
        finally:
            account.close()
            account.remove()
        changes = server.take_changes()
    errors = []
    for site in rig.sites.values():
        trials = (
            [p.at for p in pulses_of(steps, rig)[site.device] if p.lines == site.lines]
            for _, steps in planned.trials()
        )
        wanted = np.array(list(trials))
        seen = [c.time for c in changes[site.device] if c.line in site.lines and c.level > 0.01]
        assert len(seen) == wanted.size
        errors += (np.diff(np.reshape(seen, wanted.shape)) - np.diff(wanted)).ravel().tolist()
    return np.array(errors)
