"""Whole sessions on the virtual clock."""

import errno
from collections import Counter
from unittest import mock

import mne
import numpy as np
import pytest
import pyxdf

from rigctl.acquisition.xdf import XdfWriter
from rigctl.errors import Failure, Refusal
from rigctl.pipeline.inputs import open_inputs
from rigctl.pipeline.offline import analyse
from rigctl.session.control.messages import Edit, Note
from rigctl.session.control.participant_display import ParticipantDisplay
from rigctl.session.control.states import Action, Phase
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.resume import request_to_resume
from rigctl.session.run.running import run_session
from rigctl.sim.faults import Fault
from rigctl.stimulation.messages import Pressed
from tests.support.commands import rigctl
from tests.support.files import (
    PAD,
    STREAM,
    electric_protocol,
    electric_rig,
    events_of,
    json_of,
    plan_of,
    touch_protocol,
    touch_rig,
)
from tests.support.sessions import ScriptedOperator, lab_for, link_for, simulate

RIG = touch_rig(more=STREAM)
SECOND_BLOCK = (
    '[[blocks]]\nname = "two"\ntrials = 5\ninterval = "250 ms"\nmix = { standard = 1.0 }\nprompt = "Move '
    'the clip."'
)


def once_at(trial, *requests):
    """Makes these requests when that many trials of a block have gone out."""
    pending = list(requests)

    def acts(status):
        while status.progress and status.progress.trial >= trial and pending:
            yield pending.pop(0)

    return acts


def assert_same_averages(results, folder):
    again = analyse(open_inputs(folder, None).job)
    assert again.outcomes == results.outcomes
    for name, condition in results.conditions.items():
        np.testing.assert_array_equal(again.conditions[name].average, condition.average)


def test_the_folder_holds_the_session_and_other_software_reads_it(tmp_path):
    plan = plan_of(touch_protocol(20, '["200 ms", "300 ms"]', more=SECOND_BLOCK), RIG)
    finished = simulate(plan, tmp_path)
    assert finished.ending.how == "completed"
    assert (tmp_path / "protocol.toml").read_text() == plan.protocol.text
    rows = events_of(tmp_path)
    assert list(rows[0])[:4] == ["onset", "duration", "trial_type", "value"]
    assert [row["trial_type"] for row in rows] == [trial.stimulus for trial in plan.schedule.trials]
    (signal, markers), _ = pyxdf.load_xdf(tmp_path / "recording.xdf")
    codes = signal["time_series"][:, -1]
    edges = np.flatnonzero(np.diff(codes) > 0) + 1
    assert [(int(row["sample"]), int(row["value"])) for row in rows] == list(
        zip(edges, codes[edges], strict=True)
    )
    assert [text.split()[0] for (text,) in markers["time_series"] if "/" in text] == [
        t.condition for t in plan.schedule.trials
    ]
    evokeds = mne.read_evokeds(tmp_path / "average-ave.fif", verbose="error")
    assert [evoked.comment for evoked in evokeds] == ["one/standard", "one/deviant", "two/standard"]
    presented = {name: c["presented"] for name, c in json_of(tmp_path)["conditions"].items()}
    assert presented == Counter(trial.condition for trial in plan.schedule.trials)
    assert json_of(tmp_path)["simulated"] is json_of(tmp_path, "session.json")["simulated"] is True
    with pytest.raises(Refusal, match="never overwritten"):
        simulate(plan, tmp_path)


def test_the_participant_feels_the_wiring_and_not_the_plan(tmp_path):
    plan = plan_of(touch_protocol(), RIG)
    order = SessionRequest(plan=plan, subject="s", out=tmp_path)
    lab = lab_for(order)
    lab.rig.sites["left-index-2"] = lab.rig.sites["left-index-2"].model_copy(update={"lines": (7,)})
    lab.world.wiring._rig = plan_of(touch_protocol(), RIG).rig
    run_session(order, lab, link_for())
    assert json_of(tmp_path, "truth.json")["sources"][0]["sites"] == ["left-index-1"]


def test_pause_and_resume_lose_and_repeat_no_trial(tmp_path):
    plan, pause, turns = plan_of(touch_protocol(), RIG), once_at(4, Action.PAUSE), iter(range(1000))

    def acts(status):
        return [Action.RESUME] if status.phase == "paused" and next(turns) == 20 else pause(status)

    simulate(plan, tmp_path, operator=ScriptedOperator(acts=acts))
    rows = events_of(tmp_path)
    assert [int(row["trial"]) for row in rows] == list(range(1, 11))
    assert np.diff([float(row["onset"]) for row in rows]).max() > 5


@pytest.mark.parametrize(
    ("action", "blocks"), [(Action.SKIP, {"one": 4, "two": 5}), (Action.REPEAT, {"one": 14, "two": 5})]
)
def test_skip_and_repeat(tmp_path, action, blocks):
    simulate(
        plan_of(touch_protocol(more=SECOND_BLOCK), RIG),
        tmp_path,
        operator=ScriptedOperator(acts=once_at(4, action)),
    )
    assert Counter(row["block"] for row in events_of(tmp_path)) == blocks
    assert any("after 4 of its 10 trials" in text for text in json_of(tmp_path)["warnings"])


def test_a_slip_that_skips_the_last_block_can_be_resumed(tmp_path):
    operator = ScriptedOperator(acts=once_at(4, Action.SKIP))
    finished = simulate(plan_of(touch_protocol(), RIG), tmp_path, operator=operator)
    assert (finished.ending.how, finished.can_resume) == ("stopped", True)
    order = request_to_resume(tmp_path)
    assert not run_session(order, lab_for(order), link_for()).can_resume
    assert [int(row["trial"]) for row in events_of(tmp_path)] == list(range(1, 11))


def test_few_trials_of_noise_do_not_pass_for_a_signal(tmp_path):
    plan = plan_of(touch_protocol(8), RIG)
    results = simulate(plan, tmp_path, sensors="neuromag306", faults=[Fault.NO_RESPONSE]).results
    assert 0.8 < results.conditions["one/standard"].check.snr < 1.5


def test_prompts_are_asked_and_the_count_is_scored(tmp_path):
    operator = ScriptedOperator(answers=lambda text: "3" if "How many" in text else "")
    simulate(
        plan_of(touch_protocol(block='count = "deviant"', more=SECOND_BLOCK), RIG),
        tmp_path,
        operator=operator,
    )
    assert "Move the clip. Start block two?" in operator.asked
    assert json_of(tmp_path, "session.json")["counts"] == [
        {"block": "one", "stimulus": "deviant", "given": 2, "reported": 3}
    ]


def test_a_prompt_that_nobody_can_answer_ends_the_session(tmp_path):
    finished = simulate(plan_of(touch_protocol(more=SECOND_BLOCK), RIG), tmp_path, yes=False)
    assert "Nobody is there to answer" in finished.ending.why
    assert len(events_of(tmp_path)) == 10


def test_edits_are_logged_so_that_analyze_gives_the_same_result(tmp_path):
    edits = [
        Edit({"bad_channels": ["Fp1", "Fp2"]}),
        Edit({"dipole": [0.03, 0.06], "lowpass": [40, 2]}),
        Edit({"lowpass": [9000, 2]}),
        Note("=sneezed"),
    ]
    operator = ScriptedOperator(acts=once_at(10, *edits))
    results = simulate(plan_of(touch_protocol(30), RIG), tmp_path, operator=operator, look_every=1).results
    assert (results.overview.bad_channels, results.overview.settings.lowpass) == (("Fp1", "Fp2"), (40, 2))
    assert operator.status.overview.settings == results.overview.settings
    assert any("not made" in text for text in operator.said)
    assert "note: =sneezed" in (tmp_path / "log.tsv").read_text()
    assert_same_averages(results, tmp_path)


def test_live_equals_offline_when_a_channel_turns_out_bad(tmp_path):
    results = simulate(
        plan_of(touch_protocol(30), RIG), tmp_path, faults=[Fault.NOISY_CHANNEL], look_every=0.3
    ).results
    assert len(results.overview.bad_channels) == 1
    assert results.conditions["one/standard"].accepted >= 21
    assert_same_averages(results, tmp_path)


def test_a_stop_rule_ends_the_block_early(tmp_path):
    rule = 'stop_at = { snr = 1.6, stimulus = "standard" }'
    results = simulate(plan_of(touch_protocol(2000, block=rule), RIG), tmp_path, look_every=2).results
    assert 30 <= len(events_of(tmp_path)) < 600
    assert results.conditions["one/standard"].check.snr > 1.5


def test_a_block_without_stimuli_records_rest(tmp_path):
    simulate(plan_of(touch_protocol(more='[[blocks]]\nname = "rest"\nduration = "5 s"'), RIG), tmp_path)
    (_, markers), _ = pyxdf.load_xdf(tmp_path / "recording.xdf")
    times = {text: time for (text,), time in zip(markers["time_series"], markers["time_stamps"], strict=True)}
    assert 5 <= times["block rest end"] - times["block rest start"] < 6.5


def test_a_stalled_stream_pauses_until_it_is_back(tmp_path):
    finished = simulate(plan_of(touch_protocol(40), RIG), tmp_path, faults=[Fault.STALLED_STREAM])
    rows = events_of(tmp_path)
    assert (finished.ending.how, len(rows)) == ("completed", 40)
    assert {row["outcome"] for row in rows[21:27]} == {"gap"}
    assert np.diff([float(row["sent"]) for row in rows]).max() > 1.5
    assert rows[-1]["sample"] != "n/a"
    assert any("stalled" in warning for warning in json_of(tmp_path)["warnings"])
    assert rigctl("analyze", tmp_path, "--out", tmp_path / "again").status == 0
    assert json_of(tmp_path)["alarms"] == json_of(tmp_path / "again")["alarms"] == ["stalled-stream"]
    assert "has stalled" in (tmp_path / "again" / "report.html").read_text(encoding="utf-8")


def test_with_an_operator_a_stalled_stream_pauses_until_they_resume(tmp_path):
    def acts(status):
        if status.phase is Phase.PAUSED:
            paused.append(lab.clock.now())
        return [Action.RESUME] if status.phase is Phase.PAUSED and paused[-1] > paused[0] + 40 else []

    order, paused = SessionRequest(plan=plan_of(touch_protocol(40), RIG), subject="s", out=tmp_path), []
    lab = lab_for(order, faults=[Fault.STALLED_STREAM])
    finished = run_session(order, lab, link_for(ScriptedOperator(lambda _: "", acts)))
    assert finished.ending.how == "completed"
    assert np.diff([float(row["sent"]) for row in events_of(tmp_path)]).max() > 40


def test_with_nobody_there_a_stream_that_stays_stalled_ends_the_session(tmp_path):
    order = SessionRequest(plan=plan_of(touch_protocol(40), RIG), subject="s", out=tmp_path)
    lab = lab_for(order, faults=[Fault.STALLED_STREAM])
    with mock.patch("rigctl.sim.world._STALL", 1000.0):
        finished = run_session(order, lab, link_for())
    assert finished.ending.how == "failed"
    assert "the stream has stalled and did not come back" in finished.ending.why
    assert lab.clock.now() - float(events_of(tmp_path)[-1]["sent"]) == pytest.approx(30, abs=2)


def test_the_disk_alarm_counts_down_and_is_logged_once(tmp_path):
    def acts(status):
        shown.update(dict.fromkeys(alarm.text for alarm in status.alarms))

    order, shown = SessionRequest(plan=plan_of(touch_protocol(20), RIG), subject="s", out=tmp_path), {}
    lab = lab_for(order)
    lab.free_space = lambda _: 1e12 if lab.clock.now() < 2 else 50e6 + 1e6 * (20 - lab.clock.now())
    run_session(order, lab, link_for(ScriptedOperator(acts=acts)))
    assert len(shown) >= 3
    assert all("nearly full" in text for text in shown)
    assert (tmp_path / "log.tsv").read_text().count("nearly full") == 1
    assert json_of(tmp_path)["warnings"][0] == list(shown)[-1]


def test_without_trigger_codes_markers_time_the_events(tmp_path):
    rig = RIG.replace('[trigger]\ndevice = "box"\nwidth = "8 ms"\nchannel = "STI101"', "")
    results = simulate(plan_of(touch_protocol(), rig), tmp_path).results
    assert all(abs(float(row["sent"]) * 1000 - int(row["sample"])) <= 0.51 for row in events_of(tmp_path))
    assert not results.overview.alarms
    assert_same_averages(results, tmp_path)


def test_buttons_give_response_times_and_the_stop_button_stops(tmp_path):
    order = SessionRequest(
        plan=plan_of(touch_protocol(interval='"1 s"'), touch_rig(more=STREAM + PAD)),
        subject="s",
        out=tmp_path,
    )
    lab, pressed = lab_for(order), {}

    def acts(status):
        if status.progress and (key := {2: 1, 5: 4}.get(status.progress.trial)) and key not in pressed:
            pressed[key] = lab.clock.now()
            lab.world.emulators["pad"].press(key, lab.clock.now())

    finished = run_session(order, lab, link_for(ScriptedOperator(acts=acts)))
    rows = events_of(tmp_path)
    assert (finished.ending.how, len(rows)) == ("stopped", 5)
    assert "participant" in finished.ending.why
    expected = pressed[1] - lab.world.start - float(rows[1]["sent"])
    assert (rows[1]["button"], float(rows[1]["response_time"])) == ("1", pytest.approx(expected, abs=0.003))
    assert rows[0]["response_time"] == "n/a"


def test_a_session_is_resumed_at_its_next_trial_beside_the_earlier_data(tmp_path):
    plan = plan_of(touch_protocol(more=SECOND_BLOCK), RIG)
    assert (
        simulate(plan, tmp_path, operator=ScriptedOperator(acts=once_at(6, Action.ABORT))).ending.how
        == "stopped"
    )
    earlier = (tmp_path / "recording.xdf").read_bytes()
    order = request_to_resume(tmp_path)
    finished = run_session(order, lab_for(order), link_for())
    rows = events_of(tmp_path)
    assert [row["trial_type"] for row in rows] == [trial.stimulus for trial in plan.schedule.trials]
    assert max(abs(float(row["onset"]) - float(row["sent"])) for row in rows) < 0.002
    assert (tmp_path / "recording.xdf").read_bytes() == earlier
    assert sum(condition.presented for condition in finished.results.conditions.values()) == 15
    assert_same_averages(finished.results, tmp_path)
    with pytest.raises(Refusal, match="nothing to resume"):
        run_session(request_to_resume(tmp_path), lab_for(order), link_for())


def test_space_is_checked_before_the_start(tmp_path):
    order = SessionRequest(plan=plan_of(touch_protocol(), RIG), subject="s", out=tmp_path / "out")
    lab = lab_for(order)
    lab.free_space = lambda _: 1e6
    with pytest.raises(Refusal, match="1 MB free"):
        run_session(order, lab, link_for())
    assert not order.out.exists()


def test_a_disk_that_fills_stops_stimulation_and_keeps_the_data(tmp_path, monkeypatch):
    order = SessionRequest(plan=plan_of(touch_protocol(100), RIG), subject="s", out=tmp_path)
    lab, append = lab_for(order), XdfWriter._append

    def filling(writer, data):
        if lab.clock.now() > 6 and len(data) > 1000:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(writer, data)

    monkeypatch.setattr(XdfWriter, "_append", filling)
    finished = run_session(order, lab, link_for())
    assert finished.ending.how == "failed"
    assert "No space left" in json_of(tmp_path, "session.json")["ended"]["why"]
    assert all(emulator.at_rest for emulator in lab.world.emulators.values())
    assert 15 < len(events_of(tmp_path)) < 25
    assert analyse(open_inputs(tmp_path, None).job).conditions["one/standard"].accepted > 10


def test_codes_too_short_for_the_streams_rate_are_refused(tmp_path):
    rig = RIG.replace('"biosemi"', '"triggerbox"').replace('"8 ms"', '"1 ms"')
    with pytest.raises(Refusal, match="can be missed"):
        simulate(plan_of(touch_protocol(), rig), tmp_path / "out")


def test_a_second_stream_is_recorded_and_analysed_beside_the_first(tmp_path):
    rig = touch_rig(more='[streams.meg]\nname = "MEG"\n[streams.eeg]\nname = "EEG"\nunit = "uV"')
    simulate(plan_of(touch_protocol(), rig), tmp_path / "s", sensors="ctf151+biosemi16")
    assert rigctl("analyze", tmp_path / "s", "--out", tmp_path / "out").status == 0
    for folder in (tmp_path / "s", tmp_path / "out"):
        evoked = mne.read_evokeds(folder / "eeg" / "average-ave.fif", 0, verbose="error")
        assert (len(evoked.ch_names), evoked.nave > 5) == (16, True)
        assert 1e-7 < evoked.data.std() < 1e-5


class TestArming:
    @staticmethod
    def run(tmp_path, rig, answers, protocol=None):
        operator = ScriptedOperator(answers=lambda text: next(a for cue, a in answers if cue in text))
        order = SessionRequest(plan=plan_of(protocol or electric_protocol(), rig), subject="s", out=tmp_path)
        lab = lab_for(order)
        return run_session(order, lab, link_for(operator)), operator

    def test_the_dial_is_confirmed_and_logged_before_a_hand_set_stimulator_fires(self, tmp_path):
        answers = [("Type off", "off"), ("does not match", "5,0"), ("dial", "50"), ("Start", "")]
        finished, operator = self.run(tmp_path, electric_rig(), answers)
        assert (finished.ending.how, len(events_of(tmp_path))) == ("completed", 4)
        assert "Switch off the output" in operator.asked[0]
        assert "Answered: 5,0" in (tmp_path / "log.tsv").read_text()

    @pytest.mark.parametrize(("reading", "how", "trials"), [("0.41", "completed", 4), ("4", "stopped", 0)])
    def test_a_ds5_gets_its_ranges_confirmed_and_a_small_pulse_first(self, tmp_path, reading, how, trials):
        rig = electric_rig("pulsepal", site='ds5 = { input = "10 V", output = "25 mA" }')
        answers = [
            ("Type off", "off"),
            ("input range", "10"),
            ("output range", "25 mA"),
            ("Type test", "test"),
            ("peak current", reading),
            ("Type arm", "arm"),
            ("Start", ""),
        ]
        finished, _ = self.run(tmp_path, rig, answers)
        assert (finished.ending.how, len(events_of(tmp_path))) == (how, trials)
        assert "test pulse: left-wrist, 0.4 mA" in (tmp_path / "log.tsv").read_text()

    def test_tms_needs_the_screening(self, tmp_path):
        protocol = (
            electric_protocol(interval="2 s")
            .replace('"electric"', '"tms"')
            .replace('width = "0.2 ms"\ncurrent = "5 mA"', 'power = "40 %"')
        )
        rig = (
            electric_rig()
            .replace('"electric"', '"tms"')
            .replace('max_current = "20 mA"', 'max_power = "60 %"')
        )
        answers = [("Type off", "off"), ("screening", "screened"), ("dial", "40"), ("Start", "")]
        finished, _ = self.run(tmp_path, rig, answers, protocol)
        assert finished.ending.how == "completed"
        assert "Answered: screened" in (tmp_path / "log.tsv").read_text()

    def test_alternating_polarity_is_logged_trial_by_trial(self, tmp_path):
        simulate(
            plan_of(electric_protocol(stimulus='polarity = "alternating"'), electric_rig("rehamove3")),
            tmp_path,
        )
        assert ["negative" in row["dose"] for row in events_of(tmp_path)] == [False, True, False, True]


class TestParticipantSide:
    RIG = touch_rig(
        more=STREAM + '[screen]\nkeys = ["1", "2"]\nstop = "2"\n[masking]\nmax_level = "-30 dBFS"'
    )
    BLOCK = 'masking = true\nscreen = "fixation"\ninstructions = "Count."'

    def run(self, tmp_path, presenter, answers=None):
        order = SessionRequest(
            plan=plan_of(touch_protocol(block=self.BLOCK), self.RIG), subject="s", out=tmp_path / "s"
        )
        lab = lab_for(order)
        lab.participant_display = lambda needs: presenter
        return run_session(order, lab, link_for(ScriptedOperator(answers))), lab

    @staticmethod
    def presenter():
        display = mock.create_autospec(ParticipantDisplay, spec_set=True, instance=True)
        display.ready, display.level_db, display.poll.return_value = True, -50.0, []
        return display

    def test_the_level_is_set_against_the_clip_then_instructions_cross_and_rest_follow(self, tmp_path):
        presenter, steps = self.presenter(), iter(["+", ""])
        self.run(tmp_path, presenter, lambda text: next(steps) if "still hear" in text else "")
        calls = [(call[0], *call.args) for call in presenter.method_calls if call[0] != "poll"]
        assert calls == [
            *[("mask", True), ("set_level", -47.0), ("mask", False)],
            *[("show", "rest", "Count."), ("mask", False), ("show", "fixation", None), ("mask", True)],
            *[("show", "rest", None), ("mask", False), ("close",)],
        ]
        assert len(events_of(tmp_path / "s")) == 10

    @pytest.mark.parametrize(("limit", "clicks"), [(14, 6), (11, 3), (8, 0)])
    def test_its_clicks_count_and_leave_room_for_the_plan(self, tmp_path, limit, clicks):
        self.RIG = self.RIG.replace('sensor = "PRESSURE"', f"max_pulses = {limit}")
        steps = iter(["+", ""])
        finished, lab = self.run(
            tmp_path, self.presenter(), lambda text: next(steps) if "hear" in text else ""
        )
        assert (finished.ending.how, lab.world._stimuli) == ("completed", 10 + clicks)

    def test_no_sound_card_is_a_refusal(self, tmp_path):
        presenter = self.presenter()
        type(presenter).ready = mock.PropertyMock(side_effect=Failure("No audio device was found."))
        with pytest.raises(Refusal, match="No audio device"):
            self.run(tmp_path, presenter)
        assert not (tmp_path / "s").exists()

    @pytest.mark.parametrize(
        ("event", "how"), [(Failure("the noise stopped"), "failed"), ([Pressed(2, 3.0)], "stopped")]
    )
    def test_lost_noise_or_the_stop_key_ends_the_session(self, tmp_path, event, how):
        presenter = self.presenter()
        presenter.poll.side_effect = [[]] * 8 + [event]
        finished, lab = self.run(tmp_path, presenter)
        assert (finished.ending.how, len(finished.rows) < 10) == (how, True)
        assert all(emulator.at_rest for emulator in lab.world.emulators.values())


def test_a_pause_at_the_end_of_a_block_holds_the_next(tmp_path):
    pause = once_at(10, Action.PAUSE)
    operator = ScriptedOperator(
        acts=lambda status: [Action.ABORT] if status.phase == "paused" else pause(status)
    )
    simulate(plan_of(touch_protocol(more=SECOND_BLOCK), RIG), tmp_path, operator=operator)
    assert len(events_of(tmp_path)) == 10


def test_no_is_not_a_go_ahead(tmp_path):
    finished = simulate(plan_of(touch_protocol(), RIG), tmp_path, operator=ScriptedOperator(lambda _: "no"))
    assert (finished.ending.how, events_of(tmp_path)) == ("stopped", [])


def test_a_running_session_cannot_be_resumed(tmp_path):
    refusals = []

    def acts(status):
        if status.progress and status.progress.trial >= 3 and not refusals:
            with pytest.raises(Refusal, match="still running") as refusal:
                run_session(order := request_to_resume(tmp_path), lab_for(order), link_for())
            refusals.append(refusal)

    assert (
        simulate(plan_of(touch_protocol(), RIG), tmp_path, operator=ScriptedOperator(acts=acts)).ending.how
        == "completed"
    )
    assert refusals


def test_a_refused_session_removes_only_its_own_files(tmp_path):
    def acts(status):
        if status.phase == "waiting":
            (tmp_path / "vendor_raw.fif").touch()

    with pytest.raises(Refusal, match="Nobody is there"):
        simulate(
            plan_of(touch_protocol(block='prompt = "Ready?"'), touch_rig()),
            tmp_path,
            operator=ScriptedOperator(acts=acts),
            yes=False,
        )
    assert [path.name for path in tmp_path.iterdir()] == ["vendor_raw.fif"]


def test_a_press_during_a_long_touch_is_that_trials_and_on_disk_at_once(tmp_path):
    plan = plan_of(touch_protocol(3, '"2 s"', "900 ms"), touch_rig(more=STREAM + PAD))
    lab, seen = lab_for(order := SessionRequest(plan=plan, subject="s", out=tmp_path)), []

    def acts(status):
        is_open = lab.world.emulators["valves"].levels[1] or lab.world.emulators["valves"].levels[2]
        if is_open and status.progress.trial == 1:
            lab.world.emulators["pad"].press(1, lab.clock.now())
        if status.progress and status.progress.trial == 2:
            seen[:] = [row["button"] for row in events_of(tmp_path)]

    run_session(order, lab, link_for(ScriptedOperator(acts=acts)))
    assert seen == ["n/a", "1"]


def test_a_trial_with_an_electrode_error_is_not_averaged(tmp_path):
    protocol = electric_protocol(trials=6, interval="400 ms") + '[analysis]\nepoch = ["-20 ms", "50 ms"]'
    lab = lab_for(
        order := SessionRequest(
            plan=plan_of(protocol, electric_rig("rehamove3", more=STREAM)), subject="s", out=tmp_path
        )
    )

    def acts(status):
        if status.progress and status.progress.trial == 3:
            lab.world.emulators["stimulator"].fail("electrode")

    results = run_session(order, lab, link_for(ScriptedOperator(acts=acts))).results
    assert [row["outcome"] for row in events_of(tmp_path)] == ["accepted"] * 3 + ["unconfirmed"]
    assert_same_averages(results, tmp_path)


def test_a_trial_that_a_device_held_back_is_not_averaged(tmp_path):
    protocol = electric_protocol(trials=6, interval="1 s") + '[analysis]\nepoch = ["-20 ms", "50 ms"]'
    order = SessionRequest(
        plan=plan_of(protocol, electric_rig("rehamove3", more=STREAM)), subject="s", out=tmp_path
    )
    lab, stalls = lab_for(order), [1.1]

    def acts(status):
        if status.progress and status.progress.trial == 3 and stalls:
            lab.world.emulators["stimulator"].stall(lab.clock.now() + stalls.pop())

    results = run_session(order, lab, link_for(ScriptedOperator(acts=acts))).results
    assert [row["outcome"] for row in events_of(tmp_path)] == ["accepted"] * 3 + ["mistimed"] + [
        "accepted"
    ] * 2
    assert_same_averages(results, tmp_path)


def test_the_session_ends_while_there_is_room_for_its_results(tmp_path):
    lab = lab_for(order := SessionRequest(plan=plan_of(touch_protocol(100), RIG), subject="s", out=tmp_path))
    lab.free_space = lambda _: 49e6 if lab.clock.now() > 4 else 1e12
    finished = run_session(order, lab, link_for())
    assert (finished.ending.why, len(finished.rows) < 20) == ("the disk is full", True)
    assert (tmp_path / "results.json").exists()


def test_a_stimulus_says_how_soon_its_response_is_due(tmp_path):
    protocol = touch_protocol(25).replace('kind = "touch"', 'kind = "touch"\nno_response_after = 15')
    results = simulate(plan_of(protocol, RIG), tmp_path, faults=[Fault.NO_RESPONSE]).results
    assert [alarm.kind for alarm in results.overview.alarms] == ["no-response"]
