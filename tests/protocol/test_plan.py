import contextlib

import pytest
import tomlkit

from rigctl.protocol.cues import Cue, Dose, pulses_of
from rigctl.protocol.limits import Given, Ledger, OverLimit
from rigctl.protocol.plan import make_plan, require_provided
from rigctl.protocol.protocol import Protocol
from rigctl.protocol.rig import Rig
from rigctl.protocol.schedule import make_schedule
from rigctl.protocol.thresholds import Thresholds
from tests.protocol.examples import RIG, THRESHOLDS, changed, oddball, refused

TOUCH = {"kind": "touch", "sites": ["left-index-1"], "duration": "25 ms"}
SHOCK = {"kind": "electric", "sites": ["left-wrist"], "width": "0.2 ms", "current": "7.8 mA"}
TMS = {"kind": "tms", "sites": ["left-cortex"], "power": "40 %"}
FROM_THRESHOLDS = SHOCK | {"current": {"Motor": 1.25, "sensory": -0.25}}
BOTH_ARMS = SHOCK | {"sites": ["left-wrist", "right-wrist"]}


def lab(site=None, trigger=None, **keys):
    """`keys` are added to `site`."""
    wired = {"device": "out", "delay": "0 ms"}
    sites = {
        "left-index-1": wired | {"kind": "touch", "lines": [1], "delay": "32 ms"},
        "left-wrist": wired | {"kind": "electric", "lines": [2], "max_current": "20 mA", "step": "0.1 mA"},
        "right-wrist": wired | {"kind": "electric", "lines": [3], "max_current": "20 mA"},
        "left-cortex": wired | {"kind": "tms", "lines": [4], "max_power": "60 %"},
    }
    if site:
        sites[site] = {key: value for key, value in (sites[site] | keys).items() if value is not None}
    tables = {
        "format": 1,
        "devices": {"out": {"driver": "triggerbox", "port": "a"}, "box": {"driver": "biosemi", "port": "b"}},
        "sites": sites,
        "trigger": {"device": "box", "width": "8 ms"} | (trigger or {}),
    }
    return Rig.parse(tomlkit.dumps(tables), "lab.toml")


def plan(*stimuli, rig=None, thresholds=None, blocks=1, provisional=False, **block):
    named = {f"s{code}": {"code": code} | stimulus for code, stimulus in enumerate(stimuli, 1)}
    block = {
        "name": "a",
        "trials": 10,
        "interval": "1 s",
        "mix": dict.fromkeys(named, 1 / len(named)),
    } | block
    protocol = Protocol.parse(tomlkit.dumps({"format": 1, "stimuli": named, "blocks": [block] * blocks}), "p")
    known = Thresholds.parse(thresholds, "t.toml") if thresholds else None
    return make_plan(protocol, rig or lab(), make_schedule(protocol, seed=0), known, provisional=provisional)


def test_the_example_fires_early_so_that_touch_and_code_arrive_together():
    protocol, rig = oddball(), Rig.parse(RIG, "lab.toml")
    planned = make_plan(protocol, rig, make_schedule(protocol, seed=0))
    pulses = pulses_of([(0.0, planned.cues["standard"])], rig)
    assert [(p.lines, p.at, p.duration) for p in pulses["valves"]] == [((2,), -0.032, 0.025)]
    assert [(p.lines, p.at, p.duration) for p in pulses["box"]] == [((1,), 0, 0.008)]
    assert len(planned.blocks[0].steps) == 699
    assert "air cut-off" in planned.notes[0]


# The stimulus, the rig's key, the limit that just allows it, one that does not, and the key to blame.
LIMITS = [
    (SHOCK, "max_current", "7.8 mA", "7.7 mA", "stimuli.s1.current"),
    (SHOCK, "max_width", "0.2 ms", "0.19 ms", "stimuli.s1.width"),
    (SHOCK, "max_charge", "1.56 uC", "1.55 uC", "stimuli.s1.width"),
    (SHOCK, "max_rate", "1 Hz", "0.99 Hz", "blocks[1].interval"),
    (SHOCK, "max_pulses", 20, 19, ".trials"),
    (TMS, "max_power", "40 %", "39 %", "stimuli.s1.power"),
    (TOUCH, "max_open", "25 ms", "24 ms", "stimuli.s1.duration"),
    (TOUCH, "max_duty", "2.5 %", "2.4 %", "blocks[1].interval"),
]


@pytest.mark.parametrize(("stimulus", "key", "enough", "less", "blamed"), LIMITS, ids=[c[1] for c in LIMITS])
def test_a_rigs_limit_holds_exactly(stimulus, key, enough, less, blamed):
    (site,) = stimulus["sites"]
    plan(stimulus, rig=lab(site, **{key: enough}), blocks=2)
    with refused(blamed, "lab.toml allows", f"raise sites.{site}.{key}"):
        plan(stimulus, rig=lab(site, **{key: less}), blocks=2)


@pytest.mark.parametrize(
    ("stimulus", "block", "ceiling"),
    [
        (SHOCK | {"width": "2.1 ms"}, {}, "2 ms"),
        (SHOCK | {"width": "2 ms", "current": "13 mA"}, {}, "25 uC"),
        (SHOCK, {"interval": "49 ms"}, "20 Hz"),
        (SHOCK, {"interval": ["49.9 ms", "9 s"]}, "20 Hz"),
        (TMS, {"interval": "0.9 s"}, "1 Hz"),
        (TMS, {"trials": 1001}, "1000 pulses"),
        (TOUCH | {"duration": "1.1 s"}, {"interval": "9 s"}, "1 s"),
        (TOUCH | {"duration": "510 ms"}, {}, "50 %"),
    ],
)
def test_ceilings_hold_where_the_rig_sets_no_limit(stimulus, block, ceiling):
    with refused(f"above the {ceiling} that rigctl allows"):
        plan(stimulus, **block)


@pytest.mark.parametrize(
    ("site", "keys", "cause"),
    [
        ("left-wrist", {"max_current": "51 mA"}, "ceiling of 50 mA"),
        ("left-cortex", {"max_rate": "2 Hz"}, "ceiling of 1 Hz"),
        ("left-wrist", {"max_current": None}, "needs max_current"),
        ("left-cortex", {"max_power": None}, "needs max_power"),
        ("left-wrist", {"lines": [1]}, "taken by sites.left-index-1"),
        ("left-wrist", {"lines": [9]}, "no line 9"),
        ("left-wrist", {"device": "outt"}, '"out"?'),
        ("left-index-1", {"delay": "32 s"}, "Check its unit"),
        (None, {"trigger": {"device": "out", "lines": [2, 5]}}, "taken by sites.left-wrist"),
    ],
)
def test_bad_rigs(site, keys, cause):
    with refused("lab.toml, ", cause):
        lab(site, **keys)


@pytest.mark.parametrize(
    ("stimulus", "cause"),
    [
        (TOUCH | {"sites": ["left-index-3"]}, "has no site left-index-3"),
        (TOUCH | {"sites": ["left-wrist"]}, 'wires left-wrist for "electric"'),
        (TOUCH | {"valves": 2}, "opens 2 valves"),
        (TOUCH | {"code": 256}, "does not fit"),
        (SHOCK | {"current": "7.85 mA"}, "Write 7.8 mA or 7.9 mA"),
        (SHOCK | {"current": "0 mA"}, "above zero"),
        (SHOCK | {"current": {"moter": 1}}, '"motor"?'),
        (SHOCK | {"current": {"motor": 1e308}}, "up to 100"),
        (FROM_THRESHOLDS, "--thresholds FILE"),
        (BOTH_ARMS, "cross the chest"),
    ],
)
def test_stimuli_that_the_rig_cannot_give(stimulus, cause):
    with refused("p, stimuli.s1", cause):
        plan(stimulus)


def test_a_code_never_raises_a_line_that_stimulates():
    rig = lab(trigger={"device": "out"})
    plan(TOUCH | {"code": 16}, rig=rig)
    with refused("code 18 raises line 2", "left-wrist"):
        plan(TOUCH | {"code": 18}, rig=rig)


def test_an_8_ms_box_cannot_hold_a_valve_for_25_ms():
    protocol, rig = oddball(), changed(RIG, '"triggerbox"', '"biosemi"')
    with refused("valves (biosemi) cannot give this", "8 ms"):
        make_plan(protocol, Rig.parse(rig, "lab.toml"), make_schedule(protocol))


@pytest.mark.parametrize("other", [{"current": "5 mA"}, {"width": "0.1 ms"}, {"polarity": "negative"}])
def test_a_hand_set_stimulator_has_one_setting_in_a_block(other):
    assert len(plan(SHOCK, SHOCK).blocks[0].settings) == 1
    with refused("blocks[1].mix", "separate blocks"):
        plan(SHOCK, TOUCH, SHOCK | other)


def test_both_arms_need_declared_isolation():
    assert len(plan(BOTH_ARMS, rig=lab("left-wrist", isolated_from=["right-wrist"])).cues["s1"].doses) == 2


def test_polarity_alternates():
    steps = plan(SHOCK | {"polarity": "alternating"}).blocks[0].steps
    assert [step.cue.doses[0].polarity for step in steps] == [1, -1] * 5


def test_a_current_from_thresholds_is_rounded_down_and_then_checked():
    thresholds = changed(THRESHOLDS, "2.4 mA", "2.1 mA").replace("6.5", "6.57")
    planned = plan(FROM_THRESHOLDS, thresholds=thresholds)
    assert planned.cues["s1"].doses[0].current == 0.0076
    assert "7.6875 mA is rounded down to 7.6 mA" in planned.notes[0]
    with refused("24.4 mA is above the 20 mA"):
        plan(FROM_THRESHOLDS, thresholds=changed(THRESHOLDS, "6.5", "20"))


def test_thresholds_that_give_no_current():
    assert plan(FROM_THRESHOLDS, provisional=True).provisional == {"s1"}
    with refused("t.toml, sites.left-wrist.pain"):
        plan(SHOCK | {"current": {"pain": 0.5}}, thresholds=THRESHOLDS)
    with refused("no stimulus"):
        plan(SHOCK | {"current": {"sensory": 1, "motor": -1}}, thresholds=THRESHOLDS)


def test_the_interval_must_hold_delay_and_code():
    plan(TOUCH | {"duration": "5 ms"}, interval="45 ms")
    with refused("blocks[1].interval", "need 45 ms"):
        plan(TOUCH | {"duration": "5 ms"}, interval="44 ms")


def test_codes_and_their_gaps_must_last_two_samples():
    plan(TOUCH, rig=lab(trigger={"sampling_rate": "250 Hz"}))
    with refused("trigger.width", "can be missed"):
        plan(TOUCH, rig=lab(trigger={"sampling_rate": "249 Hz"}))
    slow = plan(SHOCK, rig=lab(trigger={"device": "out", "lines": [8], "width": "50 ms"}), interval="60 ms")
    with refused("blocks[1].interval", "10 ms between two codes"):
        slow.check_sampling(100)


@pytest.mark.parametrize("need", [{"masking": True}, {"screen": "fixation"}])
def test_a_real_session_needs_the_screen_and_masking_that_it_asks_for(need):
    with refused('"external"'):
        require_provided(plan(TOUCH, **need))


@pytest.mark.parametrize(
    ("current", "time"), [(float("nan"), 9), (-0.001, 9), (0.021, 9), (0.005, 1.01), (0.005, 0.5)]
)
def test_the_ledger_counts_nothing_that_it_refuses(current, time):
    def cue(current):
        return Cue(doses=(Dose(site="left-wrist", kind="electric", length=2e-4, current=current),))

    ledger = Ledger(lab())
    ledger.admit([(0.0, cue(0.005))], 1)
    with pytest.raises(OverLimit):
        ledger.admit([(0.0, cue(current))], time)
    assert ledger.given == {"left-wrist": 1}


def test_the_ledger_counts_and_spaces_the_pulses_within_one_cue():
    dose, ledger = Dose(site="left-wrist", kind="electric", length=2e-4, current=0.005), Ledger(lab())
    with pytest.raises(OverLimit, match="above the 20 Hz"):
        ledger.admit([(0.0, Cue(doses=(dose, dose)))], 1)
    assert not ledger.given


def two_sites(driver, keys, lines):
    site = '[sites.{}]\ndevice = "out"\nlines = [{}]\ndelay = "0 ms"\n{}\n'
    sites = "".join(
        site.format(*pair, keys) for pair in zip(("left-wrist", "left-ankle"), lines, strict=True)
    )
    return Rig.parse(f'format = 1\n[devices.out]\ndriver = "{driver}"\nport = "a"\n{sites}', "lab.toml")


COIL = two_sites("triggerbox", 'kind = "tms"\nmax_power = "70 %"\nstimulator = "coil"', (8, 8))
CHANNELS = two_sites("rehamove3", 'kind = "electric"\nmax_current = "20 mA"', (1, 2))


@pytest.mark.parametrize(
    ("rig", "dose", "ceiling"),
    [(COIL, {"kind": "tms", "power": 60}, 1000), (CHANNELS, {"kind": "electric", "length": 2e-4}, 30_000)],
)
def test_one_stimulator_under_two_names_has_one_ceiling(rig, dose, ceiling):
    ledger, cue = (
        Ledger(rig, Given({"left-wrist": ceiling - 1})),
        Cue(doses=(Dose(site="left-ankle", **dose),)),
    )
    ledger.admit([(0.0, cue)], 0)
    with pytest.raises(
        OverLimit, match=f"{ceiling + 1} pulses is above the {ceiling} .* from one stimulator"
    ):
        ledger.admit([(0.0, cue)], 9)


def test_sites_that_take_turns_on_one_output_share_its_rest():
    wrist, ankle = (Cue(doses=(Dose(site=name, kind="tms", power=60),)) for name in COIL.sites)
    ledger = Ledger(COIL)
    ledger.admit([(0.0, wrist)], 5)
    assert ledger.rested_at([ankle]) == 6
    with pytest.raises(OverLimit, match="2 Hz is above the 1 Hz"):
        ledger.admit([(0.0, ankle)], 5.5)


@pytest.mark.parametrize(
    ("rows", "order", "cause"),
    [
        ("wrist,22 ms\nankle,9978 ms\n", "listed", None),
        ("wrist,22 ms\nankle,22 ms\n", "listed", "22.73 Hz"),
        ("wrist,22 ms\nankle,9978 ms\n", "shuffled", "45.45 Hz"),  # two wrists may follow one another
        ("wrist,10 s\nankle,50 ms\n", "shuffled", None),
    ],
)
def test_a_sites_rate_is_that_of_its_own_pulses(tmp_path, rows, order, cause):
    (tmp_path / "trials.csv").write_text("stimulus,interval\n" + rows)
    stimuli = {
        name: SHOCK | {"code": code, "sites": [f"left-{name}"], "current": "5 mA"}
        for code, name in enumerate(("wrist", "ankle"), 1)
    }
    block = {"name": "a", "table": "trials.csv", "repeats": 5, "order": order}
    protocol = Protocol.parse(
        tomlkit.dumps({"format": 1, "stimuli": stimuli, "blocks": [block]}), "p", tmp_path
    )
    for seed in range(10):
        with refused(cause) if cause else contextlib.nullcontext():
            assert (
                len(make_plan(protocol, CHANNELS, make_schedule(protocol, seed=seed)).blocks[0].steps) == 10
            )


def test_a_ds5s_test_pulse_counts_in_the_plan():
    keys = 'kind = "electric"\nmax_current = "10 mA"\nmax_pulses = 10\n'
    keys += 'ds5 = { input = "10 V", output = "10 mA" }'
    rig = two_sites("pulsepal", keys, (1, 2))
    assert len(plan(SHOCK, rig=rig, trials=9).blocks[0].steps) == 9
    with refused("11 pulses is above the 10"):
        plan(SHOCK, rig=rig)
