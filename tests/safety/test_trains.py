"""Every pulse of a train or sequence counts against every limit, and a stop cuts it short."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigctl.protocol.cues import Cue, Dose
from rigctl.protocol.limits import Ledger, OverLimit
from rigctl.protocol.rig import Rig
from rigctl.protocol.task import Wait
from rigctl.session.run.request import label_of
from rigctl.stimulation.account import TrialLabel
from rigctl.stimulation.executor import ParticipantStopped
from rigctl.stimulation.messages import Adapted, Arm, Pause, Run
from tests.protocol.examples import refused
from tests.stimulation.test_executor import SHOCK, TOUCH, Bench, StallingClock
from tests.support.files import PAD, TMS_RIG, electric_rig, plan_of, touch_rig
from tests.support.paradigms import (
    BURST,
    TAGGING,
    TASK_RIG,
    TWO_HANDS,
    protocol,
    sequence,
    shock,
    tap,
    train,
)

BURSTS = electric_rig(site=BURST, more=PAD)
TRAIN = replace(SHOCK, pulses=10, period=0.01)


COIL = '[stimuli.a]\ncode = 1\nkind = "tms"\nsites = ["right-si"]\npower = "40 %"\n'


def trains(pulses, rate, interval='"1 s"', **dose):
    return protocol(shock("a", 1, more=train(pulses, rate), **dose), "a", interval=interval)


def pairs(after):
    return protocol(shock("a", 1) + shock("b", 2), "ab", sequence("ab", "a", ("b", after)))


@pytest.mark.parametrize(
    ("text", "site", "words"),
    [
        (trains(5, 100), "", ["stimuli.a.train", "100 Hz is above the 20 Hz", "max_burst"]),
        (pairs('"30 ms"'), "", ["sequences.ab", "33.33 Hz", "max_burst"]),
        (pairs('["30 ms", "900 ms"]'), "", ["sequences.ab", "max_burst"]),
        (pairs('["100 ms", "990 ms"]'), "", ["interval", "100 Hz"]),
        (pairs('"0 ms"'), BURST, ["sequences.ab", "Lengthen the delay"]),
        (trains(11, 100), BURST, ["11 pulses at 100 Hz is above the 10 at 100 Hz"]),
        (trains(5, 101), BURST, ["101 Hz is above the 10 at 100 Hz"]),
        (trains(10, 100, '"110 ms"'), BURST, ["interval", "50 Hz is above the 20 Hz"]),
        (trains(10, 100), f"{BURST}\nmax_pulses = 39", ["40 pulses is above the 39"]),
        (trains(3, 10), 'max_rate = "5 Hz"', ["10 Hz is above the 5 Hz"]),
        (trains(10, 100, '"300 ms"', current="20 mA", width="1 ms"), BURST, ["within a second", "500"]),
        (
            protocol(shock("a", 1, more=train(6, 100)), "aa", sequence("aa", "a", ("a", '"70 ms"'))),
            BURST,
            ["11 pulses"],
        ),
    ],
    ids=lambda value: value[-1] if isinstance(value, list) else "",
)
def test_the_plan_refuses(text, site, words):
    with refused(*words):
        plan_of(text, electric_rig(site=site))


@pytest.mark.parametrize(
    ("text", "site"),
    [
        (trains(10, 100, '"140 ms"'), f"{BURST}\nmax_pulses = 40"),
        (trains(15, 20), ""),
        (pairs('"30 ms"'), BURST),
        (trains(10, 100, '"500 ms"', current="20 mA", width="1 ms"), BURST),
    ],
    ids=["at every limit", "no burst", "a close pair", "400 uC a second"],
)
def test_the_plan_allows(text, site):
    assert plan_of(text, electric_rig(site=site)).blocks[0].size == 4


@pytest.mark.parametrize(
    ("text", "rig", "words"),
    [
        (protocol(tap("a", 1, train(5, 40), duration="15 ms"), "a"), touch_rig(), ["a duty of 60 %"]),
        (protocol(tap("a", 1, train(5, 60), duration="5 ms"), "a"), touch_rig(), ["above the 50 Hz"]),
        (trains(5, 300), TASK_RIG.replace("100 Hz", "500 Hz"), ["pulsepal", "cannot give this"]),
        (
            trains(5, 200),
            electric_rig("cedrus", site=BURST.replace("100", "500")).replace(
                'driver = "cedrus"', 'driver = "cedrus"\nlines = 8\nbaud = 9600'
            ),
            ["cedrus", "9600 baud"],
        ),
        (trains(5, 100), electric_rig(site=BURST.replace("100", "501")), ["ceiling"]),
        (
            protocol(
                COIL + train(2, 1) + "\n",
                "a",
            ),
            TMS_RIG,
            ["single pulses"],
        ),
        (
            protocol(
                COIL,
                "aa",
                sequence("aa", "a", ("a", '"100 ms"')),
                interval='"5 s"',
            ),
            TMS_RIG,
            ["10 Hz is above the 1 Hz"],
        ),
    ],
    ids=["duty", "valve rate", "device", "baud", "ceiling", "TMS train", "TMS pair"],
)
def test_no_kind_or_device_is_taken_beyond_its_limit(text, rig, words):
    with refused(*words):
        plan_of(text, rig)


def test_trains_that_overlap_across_the_chest_need_isolation():
    other = '[sites.right-wrist]\nkind = "electric"\ndevice = "stimulator"\nlines = [2]\n'
    other += 'delay = "0 ms"\nmax_current = "20 mA"\n'
    stimuli = shock("a", 1, more=train(5, 10)) + shock("b", 2, more=train(5, 10), site="right-wrist")
    overlapping, in_turn = (
        protocol(stimuli, "ab", sequence("ab", "a", ("b", after)), interval='"2 s"')
        for after in ('"50 ms"', '"450 ms"')
    )
    with refused("cross the chest"):
        plan_of(overlapping, electric_rig(more=other))
    plan_of(overlapping, electric_rig(more=other + 'isolated_from = ["left-wrist"]'))
    plan_of(in_turn, electric_rig(more=other))


def test_the_channels_of_one_stimulator_share_its_charge():
    site = '[sites.left-ankle]\nkind = "electric"\ndevice = "stimulator"\nlines = [2]\ndelay = "0 ms"\n'
    dose = {"current": "20 mA", "width": "1 ms", "more": train(15, 20)}
    stimuli = shock("a", 1, **dose) + shock("b", 2, site="left-ankle", **dose)
    with refused("within a second"):
        plan_of(
            protocol(stimuli, "ab", sequence("ab", "a", ("b", '"25 ms"')), interval='"3 s"'),
            electric_rig("rehamove3", more=site + 'max_current = "20 mA"'),
        )


def test_steps_that_make_a_burst_are_armed_as_one():
    text = protocol(shock("a", 1), "many", sequence("many", "a", *[("a", '"20 ms"')] * 4, ("a", '"300 ms"')))
    (setting,) = plan_of(text, BURSTS).blocks[0].settings
    assert str(setting.dose) == "5 mA for 0.2 ms, 5 pulses at 50 Hz"


STEPS = st.tuples(st.integers(0, 120), st.integers(1, 12), st.integers(8, 60), st.integers(1, 20))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.lists(STEPS, min_size=1, max_size=3), min_size=1, max_size=12))
def test_whatever_the_ledger_admits_keeps_every_limit(trials):
    ledger, now, pulses = Ledger(Rig.parse(BURSTS, "lab.toml")), 0, []
    for trial in trials:
        steps, own = [], []
        for gap, count, period, current in trial:
            dose = Dose(site="left-wrist", kind="electric", length=1e-3, current=current / 1e3)
            steps.append(
                ((now := now + gap) / 1e3, Cue(doses=(replace(dose, pulses=count, period=period / 1e3),)))
            )
            own += [(now + n * period, current) for n in range(count)]
            now = own[-1][0]
        try:
            ledger.admit(steps, 0.0)
        except OverLimit:
            continue
        pulses += own
    times, charges = np.array(pulses).reshape(-1, 2).T  # ms and µC
    assert ledger.given.total() == len(times)
    assert (np.diff(times) >= 10).all()
    assert max(map(len, np.split(times, np.flatnonzero(np.diff(times) >= 50) + 1))) <= 10
    assert all(charges[(times >= start) & (times < start + 1000)].sum() <= 500 for start in times)


def started(text, rig, clock=None, **options):
    planned, bench = plan_of(text, rig).blocks[0], Bench(rig, clock)
    if planned.settings:
        bench.executor.obey(Arm(tuple(setting.dose for setting in planned.settings)))
    cues = tuple((step.trial.onset, step.cue) for step in planned.steps)
    bench.executor.obey(Run(cues, 1.0, tuple(label_of(step, 1) for step in planned.steps), **options))
    return bench


def rises(bench, device, line):
    return np.array([c.time for c in bench.emulators[device].changes if c.line == line and c.level > 0.01])


def test_two_trains_run_at_once_and_share_one_code():
    bench = started(TAGGING, TWO_HANDS)
    bench.work()
    onsets = 101 + 1.5 * np.arange(4)
    np.testing.assert_allclose(bench.edges("box"), onsets, atol=1e-9)
    for line, rate in ((1, 20), (2, 26)):
        expected = (onsets[:, None] - 0.032 + np.arange(rate) / rate).ravel()
        np.testing.assert_allclose(rises(bench, "valves", line), expected, atol=1e-6)
    assert [entry.status for entry in bench.delivered()] == ["delivered"] * 8


@pytest.mark.parametrize("armed", [SHOCK, replace(TRAIN, pulses=9), replace(TRAIN, period=0.02)])
def test_a_train_needs_arming_as_a_train(armed):
    bench = Bench(BURSTS)
    bench.executor.obey(Arm((armed,)))
    with pytest.raises(OverLimit, match="was armed for"):
        bench.run([Cue(doses=(TRAIN,))], 1)
    assert not len(bench.edges("stimulator"))


def test_the_stop_button_cuts_a_train_short():
    bench = started(trains(10, 100), BURSTS)
    bench.work(until=lambda: len(bench.edges("stimulator")) == 3)
    bench.emulators["pad"].press(4, bench.clock.now())
    with pytest.raises(ParticipantStopped) as stop:
        bench.work()
    bench.executor.end(stop.value)
    assert len(bench.edges("stimulator")) == 3
    assert [entry.status for entry in bench.delivered()] == ["unconfirmed"]


def test_a_pause_cuts_trains_short_and_closes_the_valves():
    bench = started(TAGGING, TWO_HANDS)
    bench.work(until=lambda: len(rises(bench, "valves", 1)) == 5)
    paused = bench.clock.now()
    bench.executor.obey(Pause())
    bench.work()
    assert bench.clock.now() - paused < 0.1
    assert not any(bench.emulators["valves"].levels.values())
    given = [len(rises(bench, "valves", line)) for line in (1, 2)]
    assert [(entry.status, entry.pulses) for entry in bench.delivered()] == [("cut", n) for n in given]
    assert given == [5, 6]


def test_a_stall_within_a_train_brings_no_pulses_closer():
    bench = started(trains(10, 100), BURSTS, StallingClock(at=101.039, by=0.025))
    bench.work()
    assert len(edges := bench.edges("stimulator")) == 40
    assert np.diff(edges).min() == pytest.approx(0.01)
    assert [entry.status for entry in bench.delivered()] == ["mistimed", *["delivered"] * 3]


def test_a_pulse_that_its_device_held_back_keeps_the_next_at_a_distance():
    bench = started(trains(10, 100), TASK_RIG)
    bench.work(until=lambda: len(rises(bench, "stimulator", 1)) == 3)
    bench.emulators["stimulator"].stall(bench.clock.now() + 0.019)
    bench.work()
    assert np.diff(rises(bench, "stimulator", 1)).min() > 0.0099
    assert bench.delivered()[0].status == "mistimed"


def test_an_adaptive_block_cannot_pass_what_was_armed():
    bench = started(protocol(shock("a", 1), "a"), TASK_RIG, adapted=Adapted("a", 0.002))
    bench.work(until=bench.delivered)
    bench.executor.obey(Adapted("a", 0.0051))
    with pytest.raises(OverLimit, match="was armed for 5 mA"):
        bench.work()
    volts = [change.level for change in bench.emulators["stimulator"].changes if change.level > 0.01]
    assert volts == pytest.approx([0.8], abs=20 / 4096)  # a step of its converter


def test_presses_start_trials_but_never_sooner_than_the_interval():
    bench = Bench(touch_rig(more=PAD))
    labels = tuple(TrialLabel(block="b", block_number=1, trial=n, stimulus="a", code=2) for n in (1, 2, 3))
    bench.executor.obey(
        Run(tuple((n * 1.0, TOUCH) for n in range(3)), 0.0, labels, Wait(key=1, delay="100 ms"))
    )
    start = bench.clock.now()
    for key, time in ((2, 1.0), (1, 3.0), (1, 3.3), (1, 3.6), (1, 4.2), (1, 9.0)):
        while bench.clock.now() < start + time:
            bench.clock.sleep(bench.executor.patience(0.001))
            bench.executor.step()
        bench.emulators["pad"].press(key, bench.clock.now())
    bench.work()
    np.testing.assert_allclose(bench.edges("box") - start, [3.1, 4.3, 9.1], atol=0.004)
