"""A real lab on the virtual clock: pain, leads, resuming and the folder, judged at the emulators."""

import datetime
import json
import re
import shutil
from pathlib import Path

import pytest

from rigctl import system
from rigctl.acquisition.header import Header, node
from rigctl.errors import Failure, Refusal, Stopped
from rigctl.protocol.cues import Dose
from rigctl.protocol.pain import Pain
from rigctl.protocol.rig import Rig
from rigctl.protocol.thresholds import Thresholds
from rigctl.session.control.messages import Answer
from rigctl.session.control.states import STATES, Action, Phase
from rigctl.session.doctor import Examination
from rigctl.session.run.request import SessionRequest
from rigctl.session.run.resume import request_to_resume, require_same_streams
from rigctl.session.run.running import run_session
from rigctl.session.threshold.finder import Wanted, find_thresholds
from rigctl.session.threshold.store import Store
from rigctl.stimulation.outputs import rescue
from rigctl.storage.pulses import AccountCopy
from rigctl.storage.trial_log import stored_trials
from tests.safety.bench import Bench, Killed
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
    write,
)
from tests.support.sessions import ScriptedOperator, lab_for, link_for, simulate

TODAY = datetime.date.today()
REHAMOVE = electric_rig("rehamove3")
MILD = (
    '[stimuli.mild]\ncode = 2\nkind = "electric"\nsites = ["left-wrist"]\n'
    'width = "0.2 ms"\ncurrent = "2 mA"\n'
    '[[blocks]]\nname = "two"\ntrials = 3\ninterval = "200 ms"\nmix = { mild = 1.0 }\n'
)
BOTH_WRISTS = electric_rig(
    site='stimulator = "ds7a"',
    more='[sites.right-wrist]\nkind = "electric"\ndevice = "stimulator"\nlines = [1]\ndelay = "0 ms"\n'
    'max_current = "20 mA"\nstimulator = "ds7a"',
)


def thresholds(date=TODAY, **values):
    lines = "".join(f'{key} = "{value}"\n' for key, value in values.items())
    setting = f'date = {date}\nstimulator = "rehamove3"\nwidth = "0.2 ms"\n'
    return f'format = 1\nsubject = "s"\n[sites.left-wrist]\n{lines}{setting}'


def obliging(text):
    if word := re.search(r"Type (off|arm|pain|again|use)\b", text):
        return word[1]
    return re.search(r"to ([\d.]+) mA", text)[1] if "dial" in text else "n" if "Type y" in text else ""


class Visit:
    """One participant's, in a working folder of its own."""

    def __init__(self, root):
        self.root, self.out, self.bench = root, root / "session", None

    def lab(self, rig):
        self.bench = self.bench or Bench(Rig.parse(rig, "lab.toml"), self.root)
        self.bench.restart()
        return self.bench

    def conduct(self, order, answers=obliging, at=None, unless=None):
        """`at` maps a number of pulses to what happens then. The operator presses Esc at `unless`."""
        bench, pending = self.lab(order.plan.rig.text), dict(at or {})

        def acts(status):
            if unless and status.question and unless in status.question.text:
                self.operator.asked.append(status.question.text)
                return [Action.ABORT]
            is_answered = bench.felt and bench.clock.now() > bench.felt[-1].time + 0.01
            what = pending.pop(len(bench.felt), None) if is_answered else None
            return [what] if isinstance(what, Action) else what and what()

        self.operator = ScriptedOperator(answers, acts)
        try:
            return run_session(order, bench, link_for(self.operator))
        except Killed:
            bench.restore()

    def run(self, protocol, rig=REHAMOVE, known=None, **how):
        plan = plan_of(protocol, rig, thresholds=known and Thresholds.parse(known, "t.toml"))
        return self.conduct(SessionRequest(plan=plan, subject="s", out=self.out), **how)

    def resume(self, new=None, **how):
        return self.conduct(request_to_resume(self.out, new), **how)

    def search(
        self, answers=obliging, names=("motor",), sites=("left-wrist",), rig=REHAMOVE, width=2e-4, **more
    ):
        self.operator = ScriptedOperator(answers, more.get("acts"))
        wanted = [Wanted(site=site, names=names, width=width, start=2e-3, step=1e-3) for site in sites]
        store = Store(self.root / more.get("out", "thresholds-s.toml"), "s", False)
        return find_thresholds(wanted, self.lab(rig), link_for(self.operator), store)

    def milliamperes(self):
        return [round(pulse.level * 1e3, 3) for pulse in self.bench.felt]

    def edit(self, name, old, new):
        text = (self.out / name).read_text()
        assert old in text
        write(self.out, name, text.replace(old, new))


@pytest.fixture
def visit(tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    monkeypatch.setattr(system, "memory_folder", lambda: tmp_path / "memory")
    monkeypatch.chdir(tmp_path)
    return Visit(tmp_path)


class TestStates:
    def test_only_arming_leads_to_armed_and_nothing_is_asked_while_pulses_can_go_out(self):
        assert set(STATES) == set(Phase)
        assert [phase for phase, state in STATES.items() if Phase.ARMED in state.leads_to] == [Phase.ARMING]
        link = link_for()
        with pytest.raises(RuntimeError, match="from preparing to armed"):
            link.enter(Phase.ARMED)
        link.enter(Phase.RUNNING)
        with pytest.raises(RuntimeError, match="nothing may be asked"):
            link.ask("Type arm.", lambda: None)

    def test_neither_a_pipe_nor_an_answer_to_another_question_arms(self, visit):
        tries = []

        def acts(status):
            if status.question and "Type arm" in status.question.text:
                tries.append(number := status.question.number)
                wrong = [
                    Answer(number, "arm", piped=True),
                    Answer(number - 1, "arm"),
                    Answer(number + 1, "arm"),
                ]
                return wrong if len(tries) < 20 else [Action.ABORT]
            return None

        order = SessionRequest(plan=plan_of(electric_protocol(), REHAMOVE), subject="s", out=visit.out)
        finished = run_session(order, visit.lab(REHAMOVE), link_for(ScriptedOperator(obliging, acts)))
        assert (finished.ending.how, visit.milliamperes()) == ("stopped", [])
        assert "Answered: arm" not in (visit.out / "log.tsv").read_text()

    def test_yes_with_nobody_there_opens_no_port(self, visit):
        order = SessionRequest(plan=plan_of(electric_protocol(), REHAMOVE), subject="s", out=visit.out)
        with pytest.raises(Refusal, match="only a person"):
            run_session(order, visit.lab(REHAMOVE), link_for(yes=True))
        assert not visit.bench.is_connected

    def test_no_port_is_opened_until_the_outputs_are_said_to_be_off(self, visit):
        with pytest.raises(Stopped):
            visit.run(electric_protocol(), unless="Switch off the output")
        assert not visit.bench.is_connected

    def test_the_guard_holds_a_search_to_the_rigs_count(self, visit):
        ending = visit.search(rig=electric_rig("rehamove3", site="max_pulses = 3"))
        assert ("the last guard refused" in ending.why, visit.milliamperes()) == (True, [2, 3, 4])

    def test_a_repeat_that_the_limit_has_no_room_for_pauses_and_the_block_can_be_finished(self, visit):
        def acts(status):
            if status.phase == "running" and len(visit.bench.felt) == 2 and not tried:
                tried.append(True)
                return [Action.REPEAT]
            return [Action.RESUME] if status.phase == "paused" else None

        tried, rig = [], electric_rig("rehamove3", site="max_pulses = 5")
        order = SessionRequest(plan=plan_of(electric_protocol(), rig), subject="s", out=visit.out)
        finished = run_session(order, visit.lab(rig), link_for(operator := ScriptedOperator(obliging, acts)))
        assert (finished.ending.how, len(visit.bench.felt)) == ("completed", 4)
        assert any("cannot be repeated" in text for text in operator.said)

    def test_a_pause_in_a_search_holds_the_next_pulse_until_it_is_armed_again(self, visit):
        def acts(status):
            if status.phase == "running" and len(visit.bench.felt) == 1 and not paused:
                paused.append(True)
                return [Action.PAUSE]
            return [Action.ABORT] if status.question and "Paused and" in status.question.text else None

        def answers(text):
            answered.append(text)
            return obliging(text)

        paused, answered = [], []
        ending = visit.search(
            answers, acts=lambda status: acts(status) if "Type y" in "".join(answered) else ()
        )
        assert (ending.how, paused, visit.milliamperes()) == ("stopped", [True], [2])

    def test_going_back_between_blocks_is_recorded(self, visit):
        pressed = []

        def acts(status):
            if status.question and "Start block two" in status.question.text and not pressed:
                pressed.append(True)
                return [Action.REPEAT]
            return None

        order = SessionRequest(plan=plan_of(electric_protocol() + MILD, REHAMOVE), subject="s", out=visit.out)
        run_session(order, visit.lab(REHAMOVE), link_for(ScriptedOperator(obliging, acts)))
        assert visit.milliamperes() == [5] * 8 + [2] * 3
        assert "block 1 (one), to give it again" in (visit.out / "log.tsv").read_text()
        assert any("give it again" in text for text in json_of(visit.out, "session.json")["warnings"])


class TestPain:
    @pytest.mark.parametrize(
        ("current", "width", "hurts"),
        [
            (0.008, 2e-4, True),
            (0.0079, 2e-4, False),
            (0.004, 4e-4, True),
            (0.0039, 4e-4, False),
            (0.008, 1e-4, True),
        ],
    )
    def test_a_dose_is_compared_by_current_and_by_charge(self, current, width, hurts):
        pain = Pain([Thresholds.parse(thresholds(pain="8 mA"), "t.toml")])
        dose = Dose(site="left-wrist", kind="electric", current=current, length=width)
        assert bool(pain.warning(dose)) == hurts
        assert not pain.warning(Dose(site="right-wrist", kind="electric", current=current, length=width))

    @pytest.mark.parametrize(("days", "hurts"), [(0, True), (1, True), (2, False)])
    def test_a_pulse_that_hurt_counts_today_and_yesterday(self, days, hurts):
        text = thresholds() + f'hurt = [{{ power = "40 %", date = {TODAY - datetime.timedelta(days)} }}]'
        dose = Dose(site="left-wrist", kind="tms", power=40)
        assert bool(Pain([Thresholds.parse(text, "t.toml")]).warning(dose)) == hurts

    def test_check_names_a_painful_dose(self, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        known = write(tmp_path, "t.toml", thresholds(motor="7 mA", pain="8 mA"))
        protocol = write(tmp_path, "p.toml", electric_protocol("{ motor = 2.0 }"))
        assert "14 mA for 0.2 ms at left-wrist is at or above the pain threshold of 8 mA" in (
            rigctl("check", protocol, "--thresholds", known).out
        )
        protocol = write(tmp_path, "p.toml", electric_protocol('"9 mA"'))
        assert "pain" not in rigctl("check", protocol, "--subject", "s").out
        known.rename("thresholds-s.toml")
        assert (
            "pain threshold of 8 mA in thresholds-s.toml" in rigctl("check", protocol, "--subject", "s").out
        )

    def test_it_is_given_only_after_its_own_word(self, visit):
        protocol, known = electric_protocol("{ motor = 2.0 }"), thresholds(motor="7 mA", pain="8 mA")
        words = iter(["arm", "", "yes", "pain"])
        visit.run(
            protocol, known=known, answers=lambda text: next(words) if "pain" in text else obliging(text)
        )
        assert ["Type pain" in text for text in visit.operator.asked[:5]] == [True] * 4 + [False]
        assert visit.milliamperes() == [14] * 4
        assert any("pain threshold" in text for text in json_of(visit.out, "session.json")["warnings"])

    def test_a_search_stays_below_the_stored_pain_threshold(self, visit):
        write(visit.root, "thresholds-s.toml", thresholds(pain="4 mA"))
        ending = visit.search()
        assert (ending.how, "pain threshold of 4 mA" in ending.why) == ("failed", True)
        assert visit.milliamperes() == [2, 3]
        assert "at most 4 mA" in visit.operator.asked[1]

    def test_a_search_for_pain_comes_up_to_it_once_confirmed_and_no_further(self, visit):
        write(visit.root, "thresholds-s.toml", thresholds(TODAY - datetime.timedelta(9), pain="4 mA"))
        assert visit.search(names=("pain",)).how == "failed"
        assert visit.milliamperes() == [2, 3, 4]
        assert sum("Type pain" in text for text in visit.operator.asked) == 1

    def test_a_pain_threshold_is_the_first_report_and_outlives_a_search_at_another_width(self, visit):
        visit.search(lambda text: "y" if text.startswith("3 mA") else obliging(text), names=("pain",))
        visit.search(lambda text: "y" if "Type y" in text else obliging(text), width=1e-4)
        assert visit.milliamperes() == [2, 3, 2, 2]
        stored = Thresholds.load(visit.root / "thresholds-s.toml")
        assert (stored.sites["left-wrist"].pain, stored.sites["left-wrist"].motor) == (None, 0.002)
        assert Pain([stored]).warning(Dose(site="left-wrist", kind="electric", current=0.003, length=2e-4))

    def test_what_hurt_in_a_search_is_known_to_the_next_search_and_to_a_resumed_session(
        self, visit, monkeypatch
    ):
        monkeypatch.chdir(visit.root)
        known = write(visit.root, "thresholds-s.toml", thresholds(motor="10 mA")).read_text()
        visit.run(electric_protocol("{ motor = 1.5 }"), known=known, at={2: Action.ABORT})
        assert visit.search(lambda text: "h" if text.startswith("3 mA") else obliging(text)).how == "stopped"
        assert "3 mA that hurt today" in visit.search().why
        with pytest.raises(Stopped, match="aborted"):
            visit.resume(unless="3 mA that hurt today")
        assert visit.milliamperes() == [15, 15, 2, 3, 2]

    def test_a_pain_threshold_of_another_day_outlives_a_search_for_another_threshold(self, visit):
        path = write(visit.root, "thresholds-s.toml", thresholds(TODAY - datetime.timedelta(9), pain="4 mA"))
        visit.search(lambda text: "y" if "Type y" in text else obliging(text))
        stored = Thresholds.load(path)
        assert (stored.sites["left-wrist"].pain, stored.sites["left-wrist"].motor) == (None, 0.002)
        assert Pain([stored]).warning(Dose(site="left-wrist", kind="electric", current=0.004, length=2e-4))

    def test_what_hurt_is_known_whichever_file_the_search_wrote(self, visit):
        visit.search(lambda text: "h" if text.startswith("3 mA") else obliging(text), out="first.toml")
        assert "3 mA that hurt today" in visit.search(out="second.toml").why
        assert visit.milliamperes() == [2, 3, 2]

    def test_a_resumed_session_knows_the_pain_that_it_began_with(self, visit):
        pain = Pain([Thresholds.parse(thresholds(pain="4 mA"), "gone.toml")])
        plan = plan_of(electric_protocol(), REHAMOVE)
        visit.conduct(SessionRequest(plan=plan, subject="s", out=visit.out, pain=pain), at={2: Action.ABORT})
        with pytest.raises(Stopped, match="aborted"):
            visit.resume(unless="pain threshold of 4 mA")

    def test_the_file_of_an_unfinished_search_is_not_recommended(self, tmp_path):
        rig = write(tmp_path, "rig.toml", electric_rig("rehamove3", more=STREAM).replace("20 mA", "4 mA"))
        options = ["--rig", rig, "--sim", "--subject", "s1", "--site", "left-wrist", "--width", "0.2ms"]
        result = rigctl("threshold", *options, "--out", tmp_path / "t.toml")
        assert (result.status, "unfinished" in result.out, "Give it to run" in result.out) == (1, True, False)

    def test_the_rigs_step_does_not_make_a_search_bold(self, visit):
        with pytest.raises(Refusal, match=r"sites\.left-wrist\.step: a step of 5 mA is above the 1 mA"):
            visit.search(rig=electric_rig(site='step = "5 mA"'))


class TestLeads:
    def test_a_search_has_the_output_switched_off_before_they_move(self, visit):
        def felt(text):
            return "y" if "Type y" in text else obliging(text)

        visit.search(felt, sites=("left-wrist", "right-wrist"), rig=BOTH_WRISTS)
        asked = visit.operator.asked
        assert sum("dial" in text for text in asked) == len({pulse.time for pulse in visit.bench.felt}) == 4
        first = next(place for place, text in enumerate(asked) if "stimulator at right-wrist to" in text)
        assert "Switch off the output of ds7a, and only then move its leads" in asked[first - 1]
        assert "Switch off the stimulator's output before" in visit.operator.said[-1]

    def test_a_session_asks_for_that_before_the_blocks_own_prompt_and_at_a_pause(self, visit):
        protocol = electric_protocol() + MILD.replace("left", "right") + 'prompt = "Move the electrodes."'
        turns = iter(range(10_000))

        def acts(status):
            if status.phase == "running" and next(turns) == 0:
                return [Action.PAUSE]
            return [Action.RESUME] if status.phase == "paused" else None

        operator = ScriptedOperator(obliging, acts)
        order = SessionRequest(plan=plan_of(protocol, BOTH_WRISTS), subject="s", out=visit.out)
        run_session(order, visit.lab(BOTH_WRISTS), link_for(operator))
        prompt = operator.asked.index("Move the electrodes. Start block two?")
        assert "only then move its leads from left-wrist to right-wrist" in operator.asked[prompt - 1]
        paused = operator.said.index("Paused and disarmed.")
        assert "Switch off the stimulator's output before" in operator.said[paused + 1]

    def test_a_resumed_session_knows_where_they_were(self, visit):
        protocol = electric_protocol() + MILD.replace("left", "right")
        visit.run(protocol, BOTH_WRISTS, unless="only then move")
        visit.resume()
        asked = "\n".join(visit.operator.asked)
        assert re.search(
            "(?s)move its leads from left-wrist to right.*Check that ds7a is on right-wrist", asked
        )


class TestResume:
    @pytest.mark.parametrize(
        ("old", "new", "named"),
        [
            ('"5 mA"', '"15 mA"', "5 mA for 0.2 ms, and this is now left-wrist: 15 mA"),
            ('"0.2 ms"', '"0.5 ms"', "0.5 ms"),
            ("code = 1", 'code = 1\npolarity = "negative"', "negative"),
            ("trials = 4", "trials = 40", "40 trials"),
            ('"200 ms"', '"100 ms"', "block 1"),
        ],
    )
    def test_an_edited_protocol_is_refused(self, visit, old, new, named):
        visit.run(electric_protocol(), at={2: Action.ABORT})
        visit.edit("protocol.toml", old, new)
        with pytest.raises(Refusal, match=named):
            visit.resume()

    def test_new_thresholds_are_taken_by_name_and_not_by_an_edit(self, visit):
        visit.run(
            electric_protocol("{ motor = 1.5 }", 6), known=thresholds(motor="10 mA"), at={2: Action.ABORT}
        )
        visit.edit("thresholds.toml", "10 mA", "12 mA")
        with pytest.raises(Refusal, match="give their file as --thresholds"):
            visit.resume()
        visit.resume(write(visit.root, "new.toml", thresholds(motor="2 mA")), at={4: Action.ABORT})
        visit.resume()
        assert visit.milliamperes() == [15, 15, 3, 3, 3, 3]
        assert [row["dose"].split()[1] for row in events_of(visit.out)] == ["15", "15", "3", "3", "3", "3"]
        manifest = json_of(visit.out, "session.json")
        assert manifest["doses"] == {"median": ["left-wrist: 3 mA for 0.2 ms"]}
        assert manifest["earlier_doses"][0]["doses"] == {"median": ["left-wrist: 15 mA for 0.2 ms"]}
        assert any("From trial 3" in text and "15 mA" in text for text in manifest["warnings"])
        assert "2 mA" in (visit.out / "thresholds-2.toml").read_text()

    def test_new_thresholds_do_not_excuse_an_edited_rule(self, visit):
        visit.run(electric_protocol("{ motor = 1.5 }"), known=thresholds(motor="4 mA"), at={2: Action.ABORT})
        visit.edit("protocol.toml", "1.5", "3")
        with pytest.raises(Refusal, match="3 x motor"):
            visit.resume(write(visit.root, "new.toml", thresholds(motor="2 mA")))

    @pytest.mark.parametrize("has_account", [True, False], ids=["now", "first release"])
    def test_it_goes_on_after_a_skipped_block(self, visit, has_account):
        visit.run(electric_protocol('"15 mA"', 9) + MILD, at={3: Action.SKIP}, unless="Start block two")
        if not has_account:
            (visit.out / "pulses.jsonl").unlink()
            visit.edit("session.json", '"accounts": 1', '"accounts": 0')
        visit.resume()
        assert visit.milliamperes() == [15] * 3 + [2] * 3
        assert "Block 1 (one) was skipped, and stays so." in visit.operator.said

    def test_a_skipped_last_block_needs_a_word(self, visit):
        visit.run(electric_protocol(trials=5), at={3: Action.SKIP})
        visit.resume()
        assert "was skipped. Type again" in visit.operator.asked[0]
        assert len(visit.bench.felt) == 5

    @pytest.mark.parametrize(
        ("protocol", "rig", "is_asked"),
        [(touch_protocol(5), touch_rig(), False), (electric_protocol(trials=5), REHAMOVE, True)],
        ids=["valves", "stimulator"],
    )
    def test_yes_gives_that_word_only_for_valves(self, visit, protocol, rig, is_asked):
        visit.run(protocol, rig, at={3: Action.SKIP})
        operator = ScriptedOperator(obliging)
        run_session(request_to_resume(visit.out, None), visit.lab(rig), link_for(operator, yes=True))
        assert any("Type again" in text for text in operator.asked) == is_asked
        assert len(visit.bench.felt) == 5

    def test_the_rate_holds_across_it(self, visit):
        visit.run(
            electric_protocol(trials=2, interval="50 s"),
            electric_rig("rehamove3", site='max_rate = "0.02 Hz"'),
            at={1: Action.ABORT},
        )
        visit.bench.let_pass(7)
        visit.resume()
        first, second = visit.bench.felt
        assert second.time - first.time == pytest.approx(50)

    def test_a_block_that_the_limit_no_longer_allows_is_refused_before_a_port_opens(self, visit):
        rig = electric_rig("rehamove3", site="max_pulses = 5")
        visit.run(electric_protocol(), rig, at={1: Action.REPEAT, 3: Action.ABORT})
        assert len(visit.bench.felt) == 3
        visit.edit("rig.toml", "max_pulses = 5", "max_pulses = 4")
        with pytest.raises(Refusal, match="already given, block one cannot be finished: 5 pulses"):
            visit.resume()
        assert not visit.bench.is_connected

    @pytest.mark.parametrize("damage", ["deleted", "saved by a spreadsheet", "cut short"])
    def test_rows_and_totals_come_from_the_account(self, visit, damage):
        visit.run(
            electric_protocol(trials=6),
            electric_rig("rehamove3", site="max_pulses = 6"),
            at={4: Action.ABORT},
        )
        events = visit.out / "events.tsv"
        text = events.read_text()
        events.unlink()
        if damage != "deleted":
            events.write_text(text[:200] if damage == "cut short" else text.replace(".", ","))
        assert visit.resume().ending.how == "completed"
        assert [row["trial"] for row in events_of(visit.out)] == list("123456")
        assert len(visit.bench.felt) == 6

    def test_after_a_power_cut_the_next_seven_seconds_count_as_given(self, visit):
        visit.run(electric_protocol(trials=20, interval="1 s"), at={3: lambda: visit.bench.die()})
        shutil.rmtree(visit.root / "memory")
        (visit.root / "memory").mkdir()
        visit.resume()
        assert visit.operator.said[0].startswith("SWITCH OFF THE AIR")
        statuses = [row["status"] for row in events_of(visit.out)]
        assert statuses == ["delivered"] * 3 + ["unconfirmed"] * 8 + ["delivered"] * 9
        assert len(visit.bench.felt) == 12

    def test_a_missing_account_is_not_taken_for_no_pulses(self, visit):
        visit.run(electric_protocol(), at={2: Action.ABORT})
        (visit.out / "pulses.jsonl").unlink()
        with pytest.raises(Refusal, match=r"pulses\.jsonl is missing"):
            visit.resume()

    def test_another_mix_of_the_same_length_is_refused(self, visit):
        visit.run(touch_protocol(), touch_rig(), at={2: Action.ABORT})
        visit.edit("protocol.toml", "standard = 0.8, deviant = 0.2", "standard = 0.2, deviant = 0.8")
        with pytest.raises(Refusal, match=r"began with one: 2 trials of deviant.*now one: 8 trials of dev"):
            visit.resume()

    def test_other_wiring_is_among_the_warnings(self, visit):
        visit.run(electric_protocol(), at={2: Action.ABORT})
        visit.edit("rig.toml", 'delay = "0 ms"', 'delay = "1 ms"')
        visit.resume()
        warnings = json_of(visit.out, "session.json")["warnings"]
        assert any("From trial 3" in text and "delay 0.001" in text for text in warnings)

    def test_a_damaged_account_is_not_guessed_at(self, visit):
        visit.run(electric_protocol(), at={2: Action.ABORT})
        visit.edit("pulses.jsonl", '"begun"', '"began"')
        with pytest.raises(Refusal, match="pulses given are not known"):
            visit.resume()

    @pytest.mark.parametrize(
        ("change", "named"),
        [
            ({"sfreq": 500}, "rate from 1000 Hz to 500 Hz"),
            ({"channels": 3}, "number of channels"),
            ({"label": "Oz"}, "channel from Fp1 to Oz"),
            ({"unit": "counts"}, "unit"),
            ({"name": "Other"}, "its rig now has Other"),
        ],
    )
    def test_another_stream_is_refused_before_a_port_opens(self, tmp_path, change, named):
        plan = plan_of(touch_protocol(), touch_rig(more=STREAM))
        abort = ScriptedOperator(acts=lambda status: [Action.ABORT] * (status.phase == "running"))
        simulate(plan, tmp_path, operator=abort)
        order = request_to_resume(tmp_path)
        lab = lab_for(order)
        (header,) = lab.find_streams()
        require_same_streams(order.resumes, [header])
        for key in change.keys() & {"label", "unit"}:
            header.desc.find(f"channels/channel/{key}").text = change.pop(key)
        lab.find_streams = lambda: [Header(**{**vars(header), **change})]
        lab.stimulation = None
        with pytest.raises(Refusal, match=named):
            run_session(order, lab, link_for())

    def test_a_session_of_the_first_release_goes_on_from_its_rows(self, tmp_path):
        folder = shutil.copytree(Path(__file__).parents[1] / "format-1" / "session", tmp_path / "s")
        whole = events_of(folder)
        write(folder, "events.tsv", "".join((folder / "events.tsv").read_text().splitlines(True)[:-3]))
        manifest = json_of(folder, "session.json")
        write(folder, "session.json", json.dumps(manifest | {"ended": None}))
        order = request_to_resume(folder)
        lab = lab_for(order, manifest["simulated_sensors"])
        assert run_session(order, lab, link_for()).ending.how == "completed"
        for rows in (events_of(folder), [vars(row) for row in stored_trials(folder)]):
            assert [row["trial_type"] for row in rows] == [row["trial_type"] for row in whole]


class TestFolder:
    def test_a_fault_before_the_first_block_keeps_the_recording(self, tmp_path):
        order = SessionRequest(
            plan=plan_of(touch_protocol(block='prompt = "Ready?"'), touch_rig(more=STREAM)),
            subject="s",
            out=tmp_path,
        )
        finished = run_session(order, lab_for(order), link_for(yes=False))
        assert (finished.ending.how, finished.can_resume) == ("failed", True)
        assert (tmp_path / "recording.xdf").stat().st_size > 10_000
        assert "Nobody is there" in json_of(tmp_path, "session.json")["ended"]["why"]

    def test_files_that_stay_locked_have_their_rows_beside_them(self, visit):
        def lock():
            for name in ("events.tsv", "log.tsv"):
                (visit.out / name).rename(visit.root / name)
                (visit.out / name).mkdir()

        assert visit.run(electric_protocol(trials=6), at={2: lock, 4: Action.ABORT}).ending.how == "stopped"
        assert len(events_of(visit.out, "events-unsaved.tsv")) == 4
        assert "session stopped" in (visit.out / "log-unsaved.tsv").read_text()
        for name in ("events.tsv", "log.tsv"):
            (visit.out / name).rmdir()
            (visit.root / name).rename(visit.out / name)
        visit.resume()
        assert len(events_of(visit.out)) == len(visit.bench.felt) == 6
        assert re.findall("session (stopped|completed)", (visit.out / "log.tsv").read_text()) == [
            "stopped",
            "completed",
        ]
        assert not list(visit.out.glob("*unsaved*"))

    @pytest.mark.parametrize(("seconds", "how", "pulses"), [(10, "completed", 20), (60, "failed", 2)])
    def test_stimulation_waits_while_its_account_cannot_reach_the_disk(
        self, visit, monkeypatch, seconds, how, pulses
    ):
        order = SessionRequest(plan=plan_of(touch_protocol(20), touch_rig()), subject="s", out=visit.out)
        bench = visit.lab(touch_rig())

        def behind(_):
            return 5.1 if len(bench.felt) >= 2 and bench.clock.now() < bench.felt[1].time + seconds else None

        monkeypatch.setattr(AccountCopy, "behind", property(behind))
        assert run_session(order, bench, link_for()).ending.how == how
        assert len(bench.felt) == pulses
        assert all(pulse.time > bench.felt[1].time + seconds for pulse in bench.felt[2:])

    def test_a_warning_outlives_a_crash(self, visit):
        visit.run(electric_protocol(trials=9), at={2: Action.REPEAT, 4: lambda: visit.bench.die()})
        assert "started again after 2" in json_of(visit.out, "session.json")["warnings"][-1]

    def test_an_empty_recording_costs_a_warning_and_not_the_others(self, tmp_path):
        simulate(plan_of(touch_protocol(), touch_rig(more=STREAM)), tmp_path / "s")
        (tmp_path / "s" / "recording-2.xdf").touch()
        result = rigctl("analyze", tmp_path / "s", "--out", tmp_path / "out")
        assert (result.status, "recording-2.xdf is missing or empty" in result.out) == (0, True)
        assert json_of(tmp_path / "out")["conditions"]["one/standard"]["presented"] == 8

    def test_nothing_is_left_in_memory(self, visit):
        visit.run(electric_protocol())
        visit.search()
        assert list((visit.root / "memory").iterdir()) == []

    def test_analyze_does_not_write_into_another_session(self, tmp_path):
        simulate(plan_of(touch_protocol(), touch_rig(more=STREAM)), tmp_path / "a")
        simulate(plan_of(touch_protocol(), touch_rig()), tmp_path / "b")
        result = rigctl("analyze", tmp_path / "a", "--out", tmp_path / "b")
        assert (result.status, "another session" in result.err) == (2, True)

    @pytest.mark.parametrize(("mark", "source_id"), [("simulated", ""), ("replayed", ""), ("fif", "MNE-LSL")])
    def test_a_real_session_refuses_a_stream_that_is_not_the_participants(self, visit, mark, source_id):
        node(desc := node(None, "desc"), "rigctl", **{mark: ""})
        header = Header(
            name="Amplifier",
            type="EEG",
            channels=4,
            sfreq=250,
            format="float32",
            source_id=source_id,
            desc=desc,
        )
        bench = visit.lab(rig := touch_rig(more=STREAM))
        bench.find_streams = lambda: [header]
        with pytest.raises(Refusal, match="would not be recorded"):
            run_session(
                SessionRequest(plan=plan_of(touch_protocol(), rig), subject="s", out=visit.out),
                bench,
                link_for(),
            )
        assert not bench.is_connected


class TestDevices:
    VALVES = '[devices.valves]\ndriver = "triggerbox"\nport = "v"\n' + (
        '[sites.left-index-1]\nkind = "touch"\ndevice = "valves"\nlines = [1]\ndelay = "32 ms"\n'
    )

    def test_a_failed_handshake_gives_the_alarm_and_leaves_no_valve_open(self, visit):
        bench = visit.lab(rig := electric_rig("rehamove3", more=self.VALVES))
        bench.ports["stimulator"], bench.ports["valves"] = bench.ports["valves"], bench.ports["stimulator"]
        order = SessionRequest(plan=plan_of(electric_protocol(), rig), subject="s", out=visit.out)
        with pytest.raises(Failure, match=r"SWITCH OFF THE AIR.*stimulator could not be made safe"):
            run_session(order, bench, link_for(ScriptedOperator(obliging)))
        assert bench.felt  # the handshake did open valves
        assert bench.emulators["valves"].at_rest

    @pytest.mark.parametrize("writes", range(0, 30, 3))
    def test_a_pads_failed_handshake_gives_the_alarm_though_the_stimulation_is_killed(self, visit, writes):
        pad = '[devices.pad]\nport = "p"\ndriver = "cedrus"\nlines = 0\n[buttons]\ndevice = "pad"\nstop = 1\n'
        bench = visit.lab(rig := electric_rig("rehamove3", more=pad + self.VALVES))
        bench.ports["pad"], bench.ports["valves"] = bench.ports["valves"], bench.ports["pad"]
        bench.around_write(writes, bench.kill_stimulation)
        order = SessionRequest(plan=plan_of(electric_protocol(), rig), subject="s", out=visit.out)
        with pytest.raises(Failure, match=r"SWITCH OFF THE AIR.*pad could not be made safe"):
            run_session(order, bench, link_for(ScriptedOperator(obliging)))
        # Killed before it has reported the handshake, the rescue alone must tell.
        assert "pad" in rescue(bench.rig, bench.clock, bench.ports)

    def test_a_code_box_on_the_valves_port_leaves_none_open(self, visit):
        bench = visit.lab(touch_rig())
        bench.ports["box"], bench.ports["valves"] = bench.ports["valves"], bench.ports["box"]
        run_session(
            SessionRequest(plan=plan_of(touch_protocol(), touch_rig()), subject="s", out=visit.out),
            bench,
            link_for(),
        )
        assert (bool(bench.felt), bench.emulators["valves"].at_rest) == (True, True)

    def test_a_stimulator_that_falls_silent_has_one_row_unconfirmed_and_gets_no_second_command(self, visit):
        def fail():
            visit.bench.emulators["stimulator"].fail("silent")

        assert visit.run(electric_protocol(trials=20, interval="100 ms"), at={5: fail}).ending.unsafe
        assert [row["status"] for row in events_of(visit.out)] == ["delivered"] * 5 + ["unconfirmed"]
        assert len(visit.bench.felt) == 5

    def test_a_box_that_never_answers_confirms_by_taking_the_bytes(self, visit):
        visit.run(
            electric_protocol(),
            electric_rig(),
            at={2: lambda: visit.bench.emulators["stimulator"].fail("silent")},
        )
        assert ([row["status"] for row in events_of(visit.out)], len(visit.bench.felt)) == (
            ["delivered"] * 4,
            2,
        )

    def test_a_stop_button_that_the_pad_lacks_is_refused(self, tmp_path, visit):
        rig = write(tmp_path, "rig.toml", touch_rig(more=PAD.replace("stop = 4", "stop = 9")))
        protocol = write(tmp_path, "p.toml", touch_protocol())
        for command in (["check"], ["check", protocol], ["doctor", "--sim"]):
            result = rigctl(*command, "--rig", rig)
            assert (result.status, "keys 1 to 8, and no key 9" in result.err) == (2, True)

    def test_a_search_and_doctor_say_that_the_screens_stop_key_is_not_in_use(self, visit):
        rig = electric_rig("rehamove3", more='[screen]\nkeys = ["4"]\nstop = "4"\n')
        visit.search(answers=lambda text: "y" if "Type y" in text else obliging(text), rig=rig)
        assert "stop key under [screen] does nothing" in visit.operator.said[0]
        assert any("stop key was not tested" in each.text for each in self.examine(visit.lab(rig))[1])

    def examine(self, bench, acts=None):
        findings, operator = [], ScriptedOperator(obliging, acts)
        return Examination(bench, link_for(operator), None, findings.append).run(), findings, operator

    def test_doctor_tests_every_device_whatever_fails(self, visit):
        bench = visit.lab(electric_rig("rehamove3", more=self.VALVES + PAD))
        bench.emulators["stimulator"].fail("silent")
        bench.ports["valves"].unplug()
        ending, findings, _ = self.examine(bench)
        devices = {
            finding.text.split()[1]: finding.good for finding in findings if finding.text.startswith("Device")
        }
        assert devices == {"stimulator": False, "valves": False, "box": True, "pad": True}
        assert (ending.how, "SWITCH OFF" in ending.unsafe) == ("failed", True)

    @pytest.mark.parametrize(
        ("key", "good", "words"), [(4, True, "stops"), (3, False, "key 3"), (None, False, "No press")]
    )
    def test_doctor_asks_for_a_press_of_the_stop_button(self, visit, key, good, words):
        bench = visit.lab(touch_rig(more=PAD))
        bench.press_was_asked_for = lambda _: key and bench.emulators["pad"].press(key, bench.clock.now() + 2)
        ending, findings, operator = self.examine(bench)
        assert "Press the participant's stop button" in operator.said[-1]
        assert (ending.how, findings[-1].good, words in findings[-1].text) == ("completed", good, True)
