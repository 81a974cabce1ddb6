"""A simulated session with a fault, and the trial at which each alarm first showed."""

from rigctl.sim.faults import Fault

from .files import plan_of, touch_protocol, touch_rig
from .sessions import ScriptedOperator, simulate

ANALYSIS = """
[analysis]
epoch = ["-100 ms", "200 ms"]
baseline = ["-100 ms", "0 ms"]
highpass = { cutoff = "3 Hz", slope = "6 dB/oct" }
lowpass = { cutoff = "70 Hz", slope = "12 dB/oct" }
dipole = ["20 ms", "50 ms"]
reject.amplitude = { grad = "1000 fT/cm", eeg = "100 uV" }
reject.step = { grad = "800 fT/cm" }
"""
INTERVAL = 0.35
# Enough for each alarm. A fault that strikes mid-block does so after half of them.
TRIALS = {
    **dict.fromkeys(Fault, 40),
    Fault.SWAPPED_HANDS: 100,
    Fault.NO_RESPONSE: 80,
    Fault.SLIPPED_CLIP: 300,
    None: 300,
}
# One channel of many, a full disk that was noticed in time, and a stall that paused the block, spoil nothing.
SPOILING = set(Fault) - {Fault.FLAT_CHANNEL, Fault.NOISY_CHANNEL, Fault.DISK_FULL, Fault.STALLED_STREAM}


def first_alarms(fault, seed, folder, *, sensors="neuromag306", trials_per_look=5):
    protocol = touch_protocol(TRIALS[fault], '["310 ms", "390 ms"]', analysis=ANALYSIS)
    first = {}

    def note(status):
        for alarm in status.alarms:
            first.setdefault(alarm.kind, status.progress.trial if status.progress else 0)

    finished = simulate(
        plan_of(protocol, touch_rig(more='[streams.meg]\nname = "MEG"'), seed),
        folder,
        operator=ScriptedOperator(acts=note),
        subject=f"s{seed}",
        ideal=False,
        sensors=sensors,
        faults=[fault] if fault else [],
        look_every=trials_per_look * INTERVAL,
    )
    for alarm in finished.results.overview.alarms:
        first.setdefault(alarm.kind, TRIALS[fault])
    return first
